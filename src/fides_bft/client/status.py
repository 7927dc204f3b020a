"""Asking each replica how it stands. These are single replicas' words, for operators to read."""

import asyncio
import contextlib
from typing import Any

from fides_bft.client.links import Links
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import Cluster
from fides_bft.codec import printable
from fides_bft.epoch import Epoch
from fides_bft.net.messages import GetReport, Position, Report, ToClient


async def reports(settings: Settings) -> tuple[Cluster, dict[bytes, Report | str]]:
    """The cluster as it is now, and each member's report or why there is none."""
    heard: dict[bytes, Report | str] = {}
    tried = settings.cluster.by_key()
    complete = asyncio.Event()

    def settle(member: bytes, outcome: Report | str) -> None:
        if not isinstance(heard.get(member), Report):
            heard[member] = outcome
        check()

    def check() -> None:
        if heard.keys() >= links.cluster.epoch.seats.keys():
            complete.set()

    def receive(member: bytes, message: ToClient) -> None:
        if isinstance(message, Position):
            links.send(member, GetReport())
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
        return cluster, {
            key: heard.get(key, f"no answer from {address}")
            for key, address in cluster.by_key().items()
        }
    finally:
        await links.close()


def trouble_in(report: Report, latest: Epoch) -> str | None:
    return printable(report.trouble or "catching up" * (report.epoch < latest.number)) or None


async def status(settings: Settings) -> dict[str, Any]:
    """What `fides status --json` prints."""
    cluster, heard = await reports(settings)
    epoch, replicas = cluster.epoch, []
    for member, address in zip(epoch.members, cluster.addresses, strict=True):
        row: dict[str, Any] = {"name": member.name, "address": str(address)}
        if isinstance(report := heard[member.key], str):
            row |= {"up": False, "round": None, "commit": None, "digest": None, "trouble": report}
        else:
            row |= {
                "up": True,
                "round": report.round,
                "commit": report.position,
                "digest": report.digest.hex(),
                "trouble": trouble_in(report, epoch),
            }
        replicas.append(row)
    return {
        "ready": sum(row["trouble"] is None for row in replicas) >= epoch.committee.quorum,
        "epoch": epoch.number,
        "cluster": epoch.cluster.hex(),
        **epoch.trust_facts(),
        "replicas": replicas,
    }
