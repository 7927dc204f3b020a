"""A client's life: deadlines, closing, event loops, its thread and replicas that go quiet."""

import _thread
import asyncio
import gc
import math
import signal
import sys
import threading
from pathlib import Path

import pytest

from fides_bft import Client, ConfigError, OutcomeUnknown, Rejected, kv, limits
from fides_bft.client.connection import Connection
from tests.real.support import PATIENCE_S, found, running, status, wait_for, wait_until_level


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(found(tmp_path_factory.mktemp("clients"))) as cluster:
        yield cluster


def test_a_call_to_a_stopped_cluster_ends_at_its_deadline_and_says_why(stopped):
    async def main():
        async with kv.AsyncClient(stopped, timeout=1) as db:
            await db.get(b"k")

    with pytest.raises(OutcomeUnknown, match=r"replica-2: cannot reach .* connection refused"):
        asyncio.run(main())


def test_without_a_quorum_calls_time_out_and_the_same_client_works_once_it_is_back(launch):
    cluster = launch()
    with (
        kv.Client(cluster.folder, timeout=1) as hasty,
        kv.Client(cluster.folder, timeout=PATIENCE_S) as patient,
    ):
        patient.put(b"k", b"v")
        cluster.kill(1)
        cluster.kill(2)
        for call in (hasty.get, hasty.incr):
            with pytest.raises(OutcomeUnknown, match=r"replica-1: .*replica-2: "):
                call(b"n")
        assert not status(cluster.folder)["ready"]
        cluster.start(1)
        assert patient.get(b"k") == b"v"


def test_a_client_goes_round_whichever_replica_hangs(cluster):
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        assert db.incr(b"hangs") == 1
        for index, process in cluster.processes.items():
            process.send_signal(signal.SIGSTOP)
            try:
                assert db.incr(b"hangs") == index + 2
            finally:
                process.send_signal(signal.SIGCONT)
            wait_until_level(cluster.folder)
        assert db.get(b"hangs") == b"4"


def test_closing_a_client_ends_the_calls_that_wait(stopped):
    async def main():
        async with kv.AsyncClient(stopped, timeout=10 * PATIENCE_S) as db:
            call = asyncio.create_task(db.put(b"k", b"v"))
            await asyncio.sleep(0)
        await asyncio.wait_for(call, PATIENCE_S)

    with pytest.raises(Rejected, match="closed before it sent"):
        asyncio.run(main())


def test_a_cancelled_call_does_not_harm_those_beside_it(cluster):
    async def main():
        async with kv.AsyncClient(cluster.folder, timeout=PATIENCE_S) as db:
            await db.put(b"beside", b"v")
            calls = [asyncio.create_task(db.get(key)) for key in (b"missing", b"beside") * 4]
            for call in calls[::2]:  # One turn of the loop apart: before sending, and after.
                await asyncio.sleep(0)
                call.cancel()
            return await asyncio.gather(*calls[1::2])

    assert asyncio.run(main()) == [b"v"] * 4


def test_an_async_client_outlives_the_loop_that_first_used_it(cluster):
    db = kv.AsyncClient(cluster.folder, timeout=PATIENCE_S)
    asyncio.run(db.put(b"loops", b"v"))
    assert asyncio.run(db.get(b"loops")) == b"v"
    asyncio.run(db.close())
    with pytest.raises(Rejected, match="closed"):
        asyncio.run(db.get(b"loops"))


def test_an_async_client_refuses_a_second_live_loop(cluster):
    db = kv.AsyncClient(cluster.folder, timeout=PATIENCE_S)
    with asyncio.Runner() as first:
        first.run(db.put(b"two loops", b"v"))
        with pytest.raises(Rejected, match="another event loop"):
            asyncio.run(db.get(b"two loops"))
        with pytest.raises(Rejected, match="another event loop"):
            asyncio.run(db.close())
        assert first.run(db.get(b"two loops")) == b"v"
        first.run(db.close())


def test_closed_and_forgotten_clients_leave_no_threads_or_sockets(cluster):
    def held():
        gc.collect()
        return sum(len(list(Path("/proc/self", kind).iterdir())) for kind in ("task", "fd"))

    def use_two():
        with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
            db.get(b"k")
        kv.Client(cluster.folder, timeout=PATIENCE_S).get(b"k")

    use_two()  # The first event loop opens a few files for good.
    before = held()
    for _ in range(5):
        use_two()
    wait_for(lambda: held() <= before, lambda: f"{held()} threads and files to be {before}")


def test_every_wait_ends_though_the_clients_thread_is_stuck(stopped, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(limits, "THREAD_GRACE_S", 0.1)
    monkeypatch.setattr(Connection, "submit", lambda *_: released.wait(PATIENCE_S))
    try:
        with Client(stopped, timeout=0.1) as client:
            with pytest.raises(OutcomeUnknown, match="thread got no time"):
                client.query(b"")
            assert client.wait_for_write(0) is False
    finally:
        released.set()


def test_a_thread_that_ends_fails_its_calls_and_is_replaced(cluster, monkeypatch):
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        with monkeypatch.context() as patch:
            patch.setattr(Connection, "submit", lambda *_: sys.exit())
            with pytest.raises(OutcomeUnknown, match="thread ended"):
                db.get(b"missing")
        assert db.get(b"missing") is None


def test_a_client_that_cannot_start_its_thread_says_why_and_tries_again(cluster, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        with monkeypatch.context() as patch:
            patch.setattr(_thread, "start_new_thread", refuse)
            with pytest.raises(Rejected, match="can't start new thread"):
                db.get(b"missing")
        assert db.get(b"missing") is None


@pytest.mark.parametrize("timeout", [0, -1, math.inf, math.nan, None])
def test_a_timeout_must_be_a_positive_number(stopped, timeout):
    with pytest.raises(ConfigError, match="positive number of seconds"):
        kv.Client(stopped, timeout=timeout)


def test_a_timeout_may_be_longer_than_a_lock_can_wait(cluster):
    with kv.Client(cluster.folder / "cluster.toml", timeout=sys.maxsize) as db:
        assert db.get(b"missing") is None
