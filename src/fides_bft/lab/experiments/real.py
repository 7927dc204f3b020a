"""Measuring one point on real processes: synced, signed, encrypted, and counted at the clients.

All replicas, their enclaves and this process share the machine. This process runs a client for each
replica and, where there is a delay, a relay on loopback for every link.
"""

import asyncio
import shutil
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

from fides_bft.admin import founding
from fides_bft.admin.local import LocalCluster, free_addresses
from fides_bft.client.connection import Connection
from fides_bft.client.ops.status import status
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import CLIENT_KEY_FILE, CLUSTER_FILE, Cluster
from fides_bft.errors import FidesError
from fides_bft.lab.harness import load
from fides_bft.lab.harness.relay import Relay
from fides_bft.lab.points import Ended, Point, Result, summarise
from fides_bft.net import loops
from fides_bft.wire.requests import Kind

_PATIENCE_S = 60.0
_CLIENTS = "clients"


def measure(point: Point, scratch: Path) -> Result:
    """`scratch` is an empty folder. Its disk is the one that the replicas sync."""
    size = point.replicas
    addresses = free_addresses(size + size * (size + 1) // 2)
    genesis_options = founding.GenesisOptions(
        store="memory", ordering=point.ordering, trusted=point.trusted
    )
    cluster = founding.found(scratch, addresses[:size], genesis_options)
    (scratch / _CLIENTS).mkdir()
    shutil.copy(scratch / CLIENT_KEY_FILE, scratch / _CLIENTS)
    relays = []
    # A replica dials those listed before it, and clients dial them all.
    for index, name in enumerate([*(member.name for member in cluster.epoch.members), _CLIENTS]):
        view = list(cluster.addresses)
        for target in range(index if point.network == "din" and point.rtt_ms else 0):
            view[target] = addresses.pop()
            relays.append((view[target], cluster.addresses[target]))
        (scratch / name / CLUSTER_FILE).write_text(Cluster(cluster.epoch, tuple(view)).to_toml())

    async def run() -> Result:
        async with AsyncExitStack() as stack:
            for near, far in relays:
                relay = Relay(far, point.rtt_ms / 2000)
                await relay.open(near)
                stack.push_async_callback(relay.close)
            replicas = stack.enter_context(LocalCluster(scratch))
            settings, clients = Settings.load(scratch / _CLIENTS, None, _PATIENCE_S), []
            for number in range(size):
                clients.append(Connection(replace(settings, session=point.session_id(number))))
                stack.push_async_callback(clients[-1].close)
            return await _offer(point, replicas, clients)

    return loops.run(run())


async def _offer(point: Point, replicas: LocalCluster, clients: list[Connection]) -> Result:
    direct = Settings.load(replicas.folder, None, 2.0)
    await _until_ready(replicas, direct, clients)
    ended: list[Ended] = []
    began_s = time.perf_counter()

    async def call(caller: int) -> None:
        start_s = time.perf_counter()
        await clients[caller % len(clients)].call(Kind.APPLY, load.put_command(point.batch))
        end_s = time.perf_counter()
        ended.append((end_s - began_s, end_s - start_s))

    crashes = [
        asyncio.get_running_loop().call_later(point.crash_s, replicas.kill, index)
        for index in point.faulty_indices
    ]
    try:
        callers = len(clients) * point.calls
        await load.measure(call, load.Load(point.batch, callers, point.seconds, point.warm_up_s))
    finally:
        for crash in crashes:
            crash.cancel()
    _check_alive(replicas)
    rows = [row for row in (await status(direct))["replicas"] if row["up"]]
    if len({(row["commit"], row["digest"]) for row in rows}) > len({r["commit"] for r in rows}):
        raise FidesError("two replicas have different digests for one commit")
    rounds = max((row["round"] for row in rows), default=0)
    return summarise(point, ended, point.warm_up_s, point.warm_up_s + point.seconds, rounds)


async def _until_ready(replicas: LocalCluster, direct: Settings, clients: list[Connection]) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while any(len(client.links.open) < len(clients) for client in clients) or any(
        row["trouble"] for row in (await status(direct))["replicas"]
    ):
        _check_alive(replicas)
        if time.monotonic() > deadline_s:
            raise FidesError(f"the cluster was not ready in {_PATIENCE_S:g} s")
        await asyncio.sleep(0.1)


def _check_alive(replicas: LocalCluster) -> None:
    for index, process in replicas.processes.items():
        if process.poll() is not None:
            last_words = replicas.log_path(index).read_text().strip().rpartition("\n")[2]
            raise FidesError(f"{replicas.names[index]} ended: {last_words}")
