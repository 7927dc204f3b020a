"""Three Fides replicas as shipped, driven as `fides bench` drives them."""

import asyncio
import time
from collections import Counter
from contextlib import AsyncExitStack

from bench import links
from bench.common import BenchError, Figures
from bench.pauses import kill_figures
from fides_bft import kv
from fides_bft.admin.local import LocalCluster
from fides_bft.cli.bench import run_load
from fides_bft.cli.scratch import scratch_cluster
from fides_bft.cluster.config import Cluster
from fides_bft.lab.harness.load import Load, measure, random_pairs
from fides_bft.net import loops

REPLICAS = 3
CLIENTS = 2 * REPLICAS

_VICTIM = 0
_WATCH_S = 0.5
_ATTEMPTS = 100
_PATIENCE_S = 60.0

_Clients = dict[kv.AsyncClient, set[links.Link]]


def run(load: Load, app: str = "kv", store: str = "disk") -> Figures:
    with scratch_cluster(REPLICAS, app=app, store=store) as cluster:
        return loops.run(run_load(cluster.folder, app, load))


def run_with_kill(load: Load) -> Figures:
    """Kill one replica halfway through, with two clients sending to each replica at the start.

    A client chooses its own replica and may move, so we ask the kernel where its bytes go.
    """
    with scratch_cluster(REPLICAS) as cluster:
        return loops.run(_drive_and_kill(cluster, load))


async def _drive_and_kill(cluster: LocalCluster, load: Load) -> Figures:
    ports = [address.port for address in Cluster.load(cluster.folder).addresses]
    async with AsyncExitStack() as stack:
        async with asyncio.timeout(_PATIENCE_S):
            clients = await _spread_clients(cluster, ports, stack)
        ends_s: dict[kv.AsyncClient, list[float]] = {client: [] for client in clients}
        in_turn = list(clients)

        async def call(caller: int) -> None:
            client = in_turn[caller % CLIENTS]
            await client.put_many(random_pairs(load.batch))
            ends_s[client].append(time.perf_counter())

        opens_s = time.perf_counter() + load.warm_up_s
        measuring = asyncio.create_task(measure(call, load))
        stack.callback(measuring.cancel)
        await asyncio.sleep(load.warm_up_s + load.seconds / 2 - _WATCH_S)
        earlier = await asyncio.to_thread(links.sent_bytes, ports)
        await asyncio.sleep(_WATCH_S)
        latest = await asyncio.to_thread(links.sent_bytes, ports)
        killed_s = time.perf_counter()
        await asyncio.to_thread(cluster.kill, _VICTIM)
        figures = await measuring

    recent = {link: sent - earlier.get(link, 0) for link, sent in latest.items()}
    others_s, victims_s = [], []
    for client, own in clients.items():
        is_victims = _busiest_port(own, recent, latest) == ports[_VICTIM]
        (victims_s if is_victims else others_s).append(ends_s[client])
    if not others_s:
        raise BenchError("every client had moved to the replica that was killed")
    found = kill_figures(others_s, victims_s, (opens_s, killed_s, opens_s + load.seconds))
    return (
        figures
        | {
            f"throughput_{when}": load.batch * found[f"calls_{when}"]
            for when in ("before", "after")
        }
        | found
    )


async def _spread_clients(
    cluster: LocalCluster, ports: list[int], stack: AsyncExitStack
) -> _Clients:
    """Open clients until each replica has its share, and learn which links are whose."""
    clients: _Clients = {}
    shares: Counter[int] = Counter()
    for _ in range(_ATTEMPTS):
        known = links.of_process()
        client = await stack.enter_async_context(kv.AsyncClient(cluster.folder, timeout=60))
        await client.put_many(random_pairs(200))  # Far more bytes than a handshake.
        while len(own := links.of_process() - known) < REPLICAS:
            await asyncio.sleep(0.01)
        port = _busiest_port(own, links.sent_bytes(ports))
        if shares[port] == CLIENTS // REPLICAS:
            await client.close()
            continue
        shares[port] += 1
        clients[client] = own
        if len(clients) == CLIENTS:
            return clients
    raise BenchError(f"{_ATTEMPTS} clients did not spread over the replicas")


def _busiest_port(own: set[links.Link], *counts: dict[links.Link, int]) -> int:
    """Later counts break ties."""
    return max(own, key=lambda link: [sent.get(link, 0) for sent in counts])[1]
