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
from fides_bft.membership.health import Health
from fides_bft.wire.messages import (
    ApproveUpgrade,
    Details,
    GetDetails,
    GetReport,
    Position,
    Report,
    ToClient,
)

FIRST_DETAILS = Details(versions.FIRST_RELEASE, versions.FIRST, approves_upgrade=False)
"""All that is known of a replica whose link is of version 1, where it cannot be asked."""


class Reports(NamedTuple):
    cluster: Cluster
    """As it is now."""
    heard: dict[bytes, Report | str]
    """Each member's report, or why there is none."""
    details: dict[bytes, Details]

    def trouble(self, member: bytes) -> str | None:
        return trouble(self.heard[member], self.details.get(member), self.cluster.epoch)

    @property
    def health(self) -> Health:
        epoch = self.cluster.epoch
        return Health(epoch, sum(self.trouble(member) is None for member in epoch.indices))


async def reports(settings: Settings, vote: ApproveUpgrade | None = None) -> Reports:
    """`vote` goes to the member whose key we hold."""
    heard: dict[bytes, Report | str] = {}
    details: dict[bytes, Details] = {}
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
                details[member] = FIRST_DETAILS
            else:
                links.send(member, vote if vote and member == settings.signer.key else GetDetails())
            links.send(member, GetReport())
        elif isinstance(message, Details):
            details[member] = message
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
        return Reports(cluster, listed, details)
    finally:
        await links.close()


def trouble(heard: Report | str, details: Details | None, latest: Epoch) -> str | None:
    """Why a member does not count towards a quorum, given its report or why there is none."""
    if details and details.protocol < latest.protocol:
        return versions.too_old(details.protocol, latest.protocol)
    if isinstance(heard, str):
        return printable(heard)
    if heard.unready_reason:
        return printable(heard.unready_reason)
    return "catching up" if heard.epoch < latest.number else None


def slow_call(details: Details | None) -> str | None:
    return printable(details.slow_call) if details and details.slow_call else None


async def status(settings: Settings) -> dict[str, Any]:
    """What `fides status --json` prints."""
    return summary(await reports(settings))


def summary(found: Reports) -> dict[str, Any]:
    epoch, health = found.cluster.epoch, found.health
    return {
        "ready": health.has_quorum,
        "degraded": health.is_degraded,
        "spare": health.spare,
        "epoch": epoch.number,
        "protocol": epoch.protocol,
        "cluster": epoch.cluster.hex(),
        "app": epoch.charter.app,
        **epoch.trust_facts(),
        "replicas": [
            {"name": member.name, "address": str(address), **_row(found, member.key)}
            for member, address in zip(epoch.members, found.cluster.addresses, strict=True)
        ],
    }


def _row(found: Reports, member: bytes) -> dict[str, Any]:
    heard, details = found.heard[member], found.details.get(member)
    report = heard if isinstance(heard, Report) else None
    storage = details.storage if details else None
    return {
        "up": report is not None,
        "round": report and report.round,
        "commit": report and report.position,
        "digest": report and report.digest.hex(),
        "trouble": found.trouble(member),
        "release": details and details.name,
        "phase": details and details.phase,
        "slow_call": slow_call(details),
        "checkpoint": storage and storage.checkpoint,
        "checkpoint_age_s": storage and storage.checkpoint_age_s,
        "state_bytes": storage and storage.state_bytes,
        "disk_bytes": storage and storage.disk_bytes,
    }
