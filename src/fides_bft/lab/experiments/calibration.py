"""Microbenchmarks of the real code, which give the model its costs.

Work is timed on the thread's own clock, so other processes disturb it less. Syncs and enclave calls
block the thread, and are timed on the wall. Nothing is fitted to a run of a whole cluster.
"""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from statistics import fmean, median
from types import SimpleNamespace
from typing import Any

from msgspec.structs import replace

from fides_bft.base import codec, crypto
from fides_bft.consensus.core import Batch, Consensus
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.messages import DagMessage, Fetched
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import protocol_for
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.kv.memory import MemoryKeyValue
from fides_bft.lab.experiments import enclave_cost
from fides_bft.lab.harness.load import put_command
from fides_bft.lab.model.costs import Costs, Line, setup_name
from fides_bft.lab.model.protocol import extended
from fides_bft.lab.model.run import simulate
from fides_bft.lab.points import Point
from fides_bft.limits import KIB
from fides_bft.membership import threshold
from fides_bft.net import handshake, loops, tls
from fides_bft.net.link import Link
from fides_bft.replica.execution.executor import Executor
from fides_bft.replica.node import Node
from fides_bft.replica.ports import Ports
from fides_bft.server.apps import FolderApps
from fides_bft.sim.cluster import SimCluster, found
from fides_bft.sim.scenario import Scenario
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.disk import RealDisk
from fides_bft.wire.requests import Kind, Request

_SIZES_BYTES = 64, 256 * KIB


def calibrate(
    scratch: Path, setups: Iterable[tuple[str, str]], samples: int, largest_f: int
) -> Costs:
    """`scratch` is an empty folder on the disk to be measured. A setup is an ordering and trust."""
    cluster = found(Scenario(seed=0, replicas=3))
    signer = cluster.identities[0]
    statements = [os.urandom(32) for _ in range(samples)]
    signed = [(signer.key, statement, signer.sign(statement)) for statement in statements]
    bodies = {size: Body(0, (), (os.urandom(size),)) for size in _SIZES_BYTES}
    costs = Costs(
        Line(_each(samples, lambda: signer.sign(statements.pop()))),
        Line(_each(samples, lambda: crypto.verify(*signed.pop()))),
        Line.through({size: _each(samples, body.digest) for size, body in bodies.items()}),
        Line.through({n: loops.run(_message(signer, scratch, n, samples)) for n in _SIZES_BYTES}),
        *_log(cluster, scratch, samples),
        _idle_step(cluster, scratch, samples),
        Line.through({puts: _execute(cluster, puts, samples) for puts in (1, 1000)}),
        Line.through({n: _each(samples, lambda: put_command(n)) for n in (1, 1000)}),  # noqa: B023
        *_coin(1 + samples // 100),
        tuple(enclave_cost.measure(scratch, 1 + samples // 5)),
    )
    receive, poll = {}, {}
    for setup in setups:
        name, points = setup_name(*setup), [Point(*setup, f) for f in (1, largest_f)]
        timed = {point.replicas: _protocol(point, costs) for point in points}
        receive[name] = Line.through({size: both[0] for size, both in timed.items()})
        poll[name] = Line.through({size: both[1] for size, both in timed.items()})
    return replace(costs, receive=receive, poll=poll)


def _each(times: int, work: Callable[[], object]) -> float:
    began_s = time.thread_time()
    for _ in range(times):
        work()
    return (time.thread_time() - began_s) / times


def _vertex(round: int, *payload: bytes) -> Vertex:
    return Vertex(
        VertexHeader(0, round, 1, b"", bytes(32), bytes(32), 0, bytes(64)), Body(0, (), payload)
    )


async def _message(signer: crypto.Signer, scratch: Path, size_bytes: int, samples: int) -> float:
    """Both ends of a link are in this thread, and pass one vertex to and fro. Each gets half."""
    loop, done, links = asyncio.get_running_loop(), asyncio.Event(), []
    left = 2 * samples

    def on_open(link: Link) -> None:
        def echo(message: Fetched) -> None:
            nonlocal left
            left -= 1
            link.send(message) if left else done.set()

        links.append(link)
        link.trust()
        link.expect(codec.Decoder(Fetched), echo)

    listening = tls.listener_context(signer, scratch)
    with closing(
        await loop.create_server(lambda: Link(on_open), "127.0.0.1", 0, ssl=listening)
    ) as server:
        address = server.sockets[0].getsockname()
        _, link = await loop.create_connection(
            lambda: Link(on_open), *address, ssl=handshake.dialler_context(), server_hostname=""
        )
        began_s = time.thread_time()
        link.send(Fetched(0, (_vertex(1, os.urandom(size_bytes)),), None))
        await asyncio.wait_for(done.wait(), 60)
        took_s = time.thread_time() - began_s
        for each in links:
            each.transport.abort()
    return took_s / (4 * samples)


def _log(cluster: SimCluster, scratch: Path, samples: int) -> tuple[Line, Line, Line]:
    """Appending to a real DAG store, and the work and the wait of syncing it."""
    (scratch / "log").mkdir()
    dag_stores = DagStores(
        RealDisk(scratch / "log"), cluster.identities[0], lambda _: cluster.genesis
    )
    append, work, wait, round = {}, {}, {}, 0
    with closing(dag_stores):
        dag_store = dag_stores.open(cluster.genesis)
        dag_store.create(0)
        for size in _SIZES_BYTES:
            payload, timed = os.urandom(size), []
            for _ in range(1 + samples // 5):
                vertex = _vertex(round := round + 1, payload)
                append_s = _each(1, lambda: dag_store.append([vertex], False))  # noqa: B023
                began_s = time.perf_counter()
                work_s = _each(1, lambda: dag_store.append([], True))
                timed.append((append_s, work_s, max(0.0, time.perf_counter() - began_s - work_s)))
            append[size], work[size], wait[size] = map(median, zip(*timed, strict=True))
    return Line.through(append), Line.through(work), Line.through(wait)


def _idle_step(cluster: SimCluster, scratch: Path, samples: int) -> Line:
    (scratch / "node").mkdir()
    logger = logging.getLogger(__name__)
    outbox: Any = SimpleNamespace(send=lambda *_: None, membership_changed=lambda: None)
    apps, disk = FolderApps(MemoryKeyValue, scratch, logger), RealDisk(scratch / "node")
    with closing(DagStores(disk, cluster.identities[0], lambda _: cluster.genesis)) as dag_stores:
        dag_stores.open(cluster.genesis).create(0)
    parts = cluster.identities[0], disk, cluster.enclaves[0], apps, outbox, logger
    with closing(Node(Ports(cluster.genesis, lambda _: None, *parts))) as node:
        node.replay()
        node.begin(0.0)
        node.step(0.0, 0)
        return Line(_each(samples, lambda: node.step(0.0, 0)))


def _execute(cluster: SimCluster, puts: int, samples: int) -> float:
    """Into one store, which grows meanwhile."""
    epoch, client, executor = (
        cluster.genesis,
        cluster.client_keys[0],
        Executor(MemoryKeyValue(), {}),
    )
    commits = []
    for number in range(samples):
        commands = codec.encode([put_command(puts)])
        request = Request(client.key, bytes(16), number, 0, Kind.APPLY, commands, b"")
        request = replace(request, signature=client.sign(request.statement(epoch.cluster)))
        commits.append(Commit([_vertex(1, codec.encode(request))], Cursor(), True))
    return _each(samples, lambda: executor.execute(epoch, commits.pop(), lambda *_: None))


def _coin(samples: int) -> tuple[Line, Line, Line]:
    """In a replica's order, since each leaves something in a cache for the next."""
    secrets = [os.urandom(32) for _ in range(21)]
    keys = tuple(map(threshold.public_key, secrets))

    def once(count: int) -> tuple[float, ...]:
        message, indices = os.urandom(32), tuple(range(count))
        share_s = _each(1, lambda: threshold.share(secrets[0], message))
        shares = tuple(threshold.share(secret, message) for secret in secrets[:count])
        check_s = _each(1, lambda: threshold.are_shares(message, keys[:count], shares))
        return share_s, check_s, _each(1, lambda: threshold.toss(indices, shares, keys[:count]))

    once(len(secrets))
    share, check, toss = {}, {}, {}
    for count in (1, 2, 6, len(secrets)):
        timed = zip(*(once(count) for _ in range(samples)), strict=True)
        share[count], check[count], toss[count] = map(median, timed)
    return Line(fmean(share.values())), Line.through(check), Line.through(toss)


def _protocol(point: Point, costs: Costs) -> tuple[float, float]:
    """The mean time of the real `receive` and `poll` in the model, among its fakes."""
    receive_s: list[float] = []
    poll_s: list[float] = []
    clock = time.thread_time  # Reading it is dear enough to deduct.

    class Timed(Consensus):
        def receive(self, peer: int, message: DagMessage, now_s: float) -> None:
            idle_s, began_s = clock(), clock()
            super().receive(peer, message, now_s)
            receive_s.append(clock() - began_s - (began_s - idle_s))

        def poll(self, now_s: float, clock_ms: int, may_sign: bool = True) -> Batch:
            idle_s, began_s = clock(), clock()
            batch = super().poll(now_s, clock_ms, may_sign)
            poll_s.append(clock() - began_s - (began_s - idle_s))
            return batch

    timed = extended(protocol_for(point.ordering, point.trusted).consensus, Timed)
    free = {setup_name(point.ordering, point.trusted): Line()}
    brief = replace(point, batch=600, calls=2, turnovers=1, rounds=4 + 40 // point.f**2)
    simulate(brief, replace(costs, receive=free, poll=free), shortcuts=False, consensus=timed)
    return fmean(receive_s), fmean(poll_s)
