"""Asking each replica how it stands. These are single replicas' words, for operators to read."""

import asyncio
import contextlib
from typing import Any, NamedTuple

from fides_bft.base import versions
from fides_bft.base.codec import printable
from fides_bft.client.links import Links
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import Cluster
from fides_bft.membership.epoch import Epoch
from fides_bft.wire.messages import (
    ApproveUpgrade,
    Details,
    GetRelease,
    GetReport,
    Position,
    Report,
    ToClient,
)

_FIRST = Details(versions.FIRST_RELEASE, versions.FIRST, approves_upgrade=False)


class Reports(NamedTuple):
    cluster: Cluster
    """As it is now."""
    heard: dict[bytes, Report | str]
    """Each member's report, or why there is none."""
    releases: dict[bytes, Details]


async def reports(settings: Settings, vote: ApproveUpgrade | None = None) -> Reports:
    """`vote` goes to the member whose key we hold."""
    heard: dict[bytes, Report | str] = {}
    releases: dict[bytes, Details] = {}
    tried = settings.cluster.by_key()
    complete = asyncio.Event()

    def settle(member: bytes, outcome: Report | str) -> None:
        if not isinstance(heard.get(member), Report):
            heard[member] = outcome
        check()

    def check() -> None:
        if heard.keys() >= links.cluster.epoch.indices.keys():
            complete.set()

    def receive(member: bytes, message: ToClient) -> None:
        if isinstance(message, Position):
            if (link := links.open.get(member)) and link.version == versions.FIRST:
                releases[member] = _FIRST
            else:
                links.send(member, vote if vote and member == settings.signer.key else GetRelease())
            links.send(member, GetReport())
        elif isinstance(message, Details):
            releases[member] = message
        elif isinstance(message, Report):
            settle(member, message)

    def follow(_: object) -> None:
        for member, address in links.cluster.by_key().items():
            if tried.get(member) != address:  # What we found elsewhere says nothing of it now.
                tried[member] = address
                heard.pop(member, None)
        check()

    links = Links(settings, receive, settle, follow)
    try:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(complete.wait(), settings.timeout_s)
        cluster = links.cluster
        listed = {
            key: heard.get(key, f"no answer from {address}")
            for key, address in cluster.by_key().items()
        }
        return Reports(cluster, listed, releases)
    finally:
        await links.close()


def unready_reason_in(report: Report, latest: Epoch) -> str | None:
    return (
        printable(report.unready_reason or "catching up" * (report.epoch < latest.number)) or None
    )


async def status(settings: Settings) -> dict[str, Any]:
    """What `fides status --json` prints."""
    cluster, heard, releases = await reports(settings)
    epoch, replicas = cluster.epoch, []
    for member, address in zip(epoch.members, cluster.addresses, strict=True):
        row: dict[str, Any] = {"name": member.name, "address": str(address)}
        release = releases.get(member.key)
        if isinstance(report := heard[member.key], str):
            row |= {"up": False, "round": None, "commit": None, "digest": None, "trouble": report}
        else:
            row |= {
                "up": True,
                "round": report.round,
                "commit": report.position,
                "digest": report.digest.hex(),
                "trouble": unready_reason_in(report, epoch),
            }
        if release and release.protocol < epoch.protocol:
            row["trouble"] = versions.too_old(release.protocol, epoch.protocol)
        replicas.append(
            row | {"release": release and release.name, "phase": release and release.phase}
        )
    return {
        "ready": sum(row["trouble"] is None for row in replicas) >= epoch.committee.quorum,
        "epoch": epoch.number,
        "protocol": epoch.protocol,
        "cluster": epoch.cluster.hex(),
        **epoch.trust_facts(),
        "replicas": replicas,
    }
