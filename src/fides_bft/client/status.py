"""Asking each replica how it stands. These are single replicas' words, for operators to read."""

import asyncio
from typing import Any

from fides_bft.client.connection import Settings
from fides_bft.codec import printable
from fides_bft.net import messages
from fides_bft.net.handshake import Dialler
from fides_bft.net.link import Link
from fides_bft.net.messages import GetReport, Position, Report


async def _report(settings: Settings, replica: int) -> Report | str:
    result: asyncio.Future[Report | str] = asyncio.get_running_loop().create_future()

    def settle(value: object) -> None:
        if isinstance(value, Report | str) and not result.done():
            result.set_result(value)

    def on_up(link: Link, position: Position) -> None:
        link.expect(messages.TO_CLIENT, settle)
        link.send(GetReport())

    address, member = settings.cluster.addresses[replica], settings.cluster.genesis.members[replica]
    dialler = Dialler(address, member.key, settings.credentials(), on_up, settle)
    task = asyncio.create_task(dialler.run())
    try:
        return await asyncio.wait_for(result, settings.timeout_s)
    except TimeoutError:
        return f"no answer from {address}"
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def status(settings: Settings) -> dict[str, Any]:
    """What `fides status --json` prints."""
    genesis = settings.cluster.genesis
    reports = await asyncio.gather(*(_report(settings, i) for i in range(len(genesis.members))))
    replicas = []
    for member, address, report in zip(
        genesis.members, settings.cluster.addresses, reports, strict=True
    ):
        row: dict[str, Any] = {"name": member.name, "address": str(address)}
        if isinstance(report, str):
            row |= {"up": False, "round": None, "commit": None, "digest": None, "trouble": report}
        else:
            row |= {
                "up": True,
                "round": report.round,
                "commit": report.position,
                "digest": report.digest.hex(),
                "trouble": report.trouble and printable(report.trouble),
            }
        replicas.append(row)
    return {
        "ready": sum(row["trouble"] is None for row in replicas) >= genesis.committee.quorum,
        "epoch": genesis.committee.epoch,
        "trust": "software",
        "cluster": genesis.id.hex(),
        "ordering": genesis.ordering,
        "quorum": genesis.committee.quorum,
        "faults": genesis.committee.faults,
        "replicas": replicas,
    }
