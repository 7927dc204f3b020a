"""Paused peers, lost quorums, names, clocks and overload."""

import asyncio
import json
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fides_bft
from fides_bft import Rejected, kv, limits
from fides_bft.admin.local import LocalCluster
from tests.real.durability import (
    Churn,
    connect,
    found_small,
    output_of,
    rely_on,
    wait_for_output,
)
from tests.real.support import (
    PATIENCE_S,
    address_of,
    found,
    resident_bytes,
    running,
    status,
    wait_for,
    wait_until_level,
)
from tests.real.wire import Wire


def test_a_paused_peer_is_dropped_then_redialled_and_converges(tmp_path):
    folder = found_small(tmp_path / "cluster")
    with running(folder) as cluster:
        with Churn(folder) as load:
            load.goes_on()
            cluster.processes[1].send_signal(signal.SIGSTOP)  # It dials one, and is dialled by one.
            load.goes_on()
        for other in (0, 2):
            wait_for_output(cluster, other, "no link to replica-1: silent for")
        cluster.processes[1].send_signal(signal.SIGCONT)
        for other in (0, 2):
            wait_for_output(cluster, other, "(?s)replica-1: silent for.*connected to replica-1")
        rely_on(cluster, 1)
        load.check(folder)


def test_a_call_made_without_a_quorum_commits_once_when_it_returns(launch):
    cluster = launch()
    with connect(cluster.folder) as db, ThreadPoolExecutor() as pool:
        assert db.incr(b"n") == 1
        cluster.kill(1)
        cluster.processes[2].send_signal(signal.SIGSTOP)
        call = pool.submit(db.incr, b"n")
        assert not status(cluster.folder, timeout_s=1)["ready"] and not call.done()
        cluster.processes[2].send_signal(signal.SIGCONT)
        assert (call.result(), db.incr(b"n")) == (2, 3)


def start_patched(cluster, index, source, monkeypatch):
    """Start a replica whose Python first runs `source`."""
    site = cluster.folder / f"site-{index}"
    site.mkdir()
    (site / "sitecustomize.py").write_text(source)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(site), prepend=":")
        cluster.start(index)


# The name is `localhost`, so that nothing is asked of a real resolver even if this fails to load.
RESOLVER = """
import pathlib, socket, uvloop
connect = uvloop.Loop.create_connection

async def resolve_and_connect(loop, factory, host, port, **options):
    if host == "localhost" and not (host := pathlib.Path({record!r}).read_text()):
        raise socket.gaierror(socket.EAI_NONAME, "unknown name")
    return await connect(loop, factory, host, port, **options)

uvloop.Loop.create_connection = resolve_and_connect
"""


def test_a_name_may_resolve_late_and_then_move(tmp_path, monkeypatch):
    folder = found(tmp_path / "cluster")
    record, address = tmp_path / "record", address_of(folder, 0)
    named, moved = f"localhost:{address.port}", f"127.0.0.2:{address.port}"

    def readdress(path, new):
        path.write_text(path.read_text().replace(str(address), new))

    record.write_text("")
    readdress(folder / "replica-1" / "cluster.toml", named)
    cluster = LocalCluster(folder)
    try:
        cluster.start(0)
        start_patched(cluster, 1, RESOLVER.format(record=str(record)), monkeypatch)
        wait_for_output(cluster, 1, f"cannot reach {named}: the name does not resolve")
        record.write_text(address.host)
        with connect(folder) as db:
            assert db.incr(b"n") == 1

        cluster.kill(0)
        for home in (folder, folder / "replica-0"):
            readdress(home / "cluster.toml", moved)
        cluster.start(0)
        wait_for_output(cluster, 1, f"cannot reach {named}: connection refused")
        record.write_text("127.0.0.2")
        with connect(folder) as db:
            assert db.incr(b"n") == 2
    finally:
        cluster.stop()


CLOCK = """
import time
true_ns = time.time_ns
time.time_ns = lambda: true_ns() + {error_s} * 10**9
time.time = lambda: time.time_ns() / 1e9
"""


def test_wrong_clocks_stop_nothing_and_one_cannot_move_the_agreed_time(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("ledger.py"), tmp_path)
    folder = found(tmp_path / "cluster", "--app", "ledger:Ledger", cwd=tmp_path)
    cluster, century_s, began_ms = LocalCluster(folder), 100 * 365 * 86_400, 1000 * time.time()
    try:
        cluster.start(0)
        for index, error_s in [(1, century_s), (2, -century_s)]:
            start_patched(cluster, index, CLOCK.format(error_s=error_s), monkeypatch)
        wait_until_level(folder)
        assert int(output_of(cluster, 1)[:4]) > time.gmtime().tm_year + 90
        with fides_bft.Client(folder, timeout=PATIENCE_S) as client:
            times_ms = [json.loads(client.submit(b"context"))[2] for _ in range(20)]
            assert times_ms == sorted(times_ms) and began_ms < times_ms[-1] <= 1000 * time.time()
            cluster.kill(0)
            assert client.submit(b"add 1") == b"1"
    finally:
        cluster.stop()


def test_a_replica_that_cannot_commit_stops_reading_from_a_flood(launch):
    cluster = launch()
    pid = cluster.processes[0].pid
    flood_bytes, sent_bytes = 32 * limits.MEMPOOL_BYTES, 0
    cluster.kill(1)
    cluster.kill(2)
    before_bytes = resident_bytes(pid)
    with Wire(cluster.folder) as wire:
        wire.greet()
        wire.socket.settimeout(2)
        try:
            while sent_bytes < flood_bytes:
                wire.send(wire.request([sent_bytes.to_bytes(limits.MIB)]))
                sent_bytes += limits.MIB
        except TimeoutError:
            pass
        assert sent_bytes < flood_bytes / 2
        assert resident_bytes(pid) - before_bytes < flood_bytes / 4
    cluster.start(1)
    with connect(cluster.folder) as db:
        assert db.incr(b"n") == 1


def test_calls_past_a_clients_queue_are_refused_by_name_and_the_rest_commit(launch):
    cluster = launch("--store", "memory", replicas=1)
    pid, value = cluster.processes[0].pid, bytes(limits.VALUE_BYTES)
    before_bytes, calls = resident_bytes(pid), 2 * limits.QUEUED_BYTES // len(value)

    async def flood():
        async with kv.AsyncClient(cluster.folder, timeout=PATIENCE_S) as db:
            puts = [db.put_many({b"big": value, b"n/%d" % n: b""}) for n in range(calls)]
            outcomes = await asyncio.gather(*puts, return_exceptions=True)
            return outcomes, {key async for key, _ in db.scan(b"n/")}

    outcomes, stored = asyncio.run(flood())
    refusals = [outcome for outcome in outcomes if outcome is not None]
    assert all(isinstance(error, Rejected) and "overloaded" in str(error) for error in refusals)
    assert refusals and stored
    assert stored == {b"n/%d" % n for n, outcome in enumerate(outcomes) if outcome is None}
    wait_for(
        lambda: resident_bytes(pid) - before_bytes < limits.QUEUED_BYTES,
        lambda: f"memory to be freed: {resident_bytes(pid) - before_bytes} bytes more are in use",
    )
