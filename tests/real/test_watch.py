"""Transactions and watches, on real replicas."""

import asyncio
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from types import SimpleNamespace

import pytest

import fides_bft
from fides_bft import FellBehind, OutcomeUnknown, Rejected, kv, limits
from fides_bft.client.wakeups import Wakeups
from fides_bft.cluster.config import Cluster
from tests.real.support import PATIENCE_S, error_of, found, running, wait_for, wait_until_level


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(found(tmp_path_factory.mktemp("watch"), "--client", "reader:read")) as cluster:
        yield cluster


@pytest.fixture
def db(cluster):
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        yield db


def pairs(changes):
    return [(change.key, change.value) for change in changes]


def test_a_transaction_writes_all_or_nothing(db):
    db.put_many({"t/a": "1", "t/b": "text"})
    writes = {"put": {"t/c": "3"}, "delete": ["t/b"], "incr": {"t/a": 5}}
    for wrong in ({"t/a": "2"}, {"t/a": None}, {"t/a": False}, {"t/a": "1", "t/c": True}):
        assert db.transact(expect=wrong, **writes) is False
    with pytest.raises(Rejected, match="not an integer"):
        db.transact(put={"t/c": "3"}, incr={"t/b": 1})
    assert dict(db.scan("t/")) == {b"t/a": b"1", b"t/b": b"text"}

    assert db.transact(expect={"t/a": "1", "t/b": True, "t/c": None}, **writes) is True
    assert dict(db.scan("t/")) == {b"t/a": b"6", b"t/c": b"3"}


def test_concurrent_transfers_conserve_their_total(db):
    db.put_many({"bank/a": "100", "bank/b": "0"})

    def move_one(_):
        while True:
            a = db.get("bank/a")
            if db.transact(
                expect={"bank/a": a}, put={"bank/a": str(int(a) - 1)}, incr={"bank/b": 1}
            ):
                return

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(move_one, range(20)))
    assert db.get_many(["bank/a", "bank/b"]) == [b"80", b"20"]


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"put": {"k": "1"}, "delete": [b"k"]}, Rejected, "written twice"),
        ({"put": [("k", "1"), ("k", "2")]}, Rejected, "written twice"),
        ({"put": {"k": "1", b"k": "2"}}, Rejected, "written twice"),
        ({"delete": ["k"], "incr": {"k": 1}}, Rejected, "written twice"),
        ({"expect": {"k": "1", b"k": "2"}}, Rejected, "as text and as bytes"),
        ({"delete": map(str, range(limits.TRANSACTION_STEPS))}, Rejected, "limited to 9999"),
        ({"delete": "key"}, TypeError, "list of keys"),
        ({"expect": [("k", "1")]}, TypeError, "a dict"),
        ({"expect": {"k": 1}}, TypeError, "not int"),
    ],
)
def test_an_ambiguous_transaction_is_refused(db, arguments, error, cause):
    with pytest.raises(error, match=cause):
        db.transact(**arguments)


def test_a_watch_gives_each_change_under_its_prefix_in_order_and_resumes_anywhere(cluster, db):
    db.put("w/before", "0")
    with kv.Client(cluster.folder, key=cluster.folder / "reader.key", timeout=PATIENCE_S) as reader:
        watch = reader.watch("w/")
        db.put_many({"w/a": "1", "other": "w/", "w/b": ""})
        db.delete("w/missing")
        db.cas("w/a", "wrong", "2")
        db.incr("w/a")
        db.transact(put={"w/c": b"\xff"}, delete=["w/b"])
        expected = [
            (b"w/a", b"1"),
            (b"w/b", b""),
            (b"w/a", b"2"),
            (b"w/c", b"\xff"),
            (b"w/b", None),
        ]
        for index, change in enumerate(islice(watch, 5)):
            assert (change.key, change.value) == expected[index]
            for after in (change.position, watch.position):
                assert pairs(reader.watch("w/", after=after).poll()) == expected[index + 1 :]
        assert watch.poll() == []


def test_a_waiting_watch_is_woken_by_a_write_and_not_by_reads(cluster):
    """The timeout is longer than the test may take, so only a report of the write can wake it."""

    async def scenario():
        async with (
            kv.AsyncClient(cluster.folder, timeout=1000) as db,
            fides_bft.AsyncClient(cluster.folder, timeout=1000) as plain,
            db.watch("async/") as watch,
        ):
            woken = asyncio.create_task(anext(watch))
            await db.put("async/a", "1")
            assert pairs([await woken]) == [(b"async/a", b"1")]

            commit = (await asyncio.to_thread(wait_until_level, cluster.folder))[0]["commit"]
            await db.get("async/a")
            assert not await plain.wait_for_write(commit + 1, 0.2)
            waiting = asyncio.create_task(plain.wait_for_write(commit + 1))
            assert await db.transact(delete=["async/a"])
            assert await waiting
            assert pairs(await watch.poll()) == [(b"async/a", None)]

    asyncio.run(scenario())


def test_one_liar_can_neither_wake_a_watch_nor_keep_it_asleep(cluster):
    async def scenario():
        listed = Cluster.load(cluster.folder)
        liar, first, second = listed.epoch.indices
        wakeups = Wakeups(SimpleNamespace(cluster=listed, open={}))
        wakeups.receive(liar, 2**62)
        wakeups.receive(first, 4)
        assert not await wakeups.wait(5, 0.001)
        waiting = asyncio.create_task(wakeups.wait(5, 1000))
        for replica, position in ((liar, 0), (first, 5), (second, 6)):
            wakeups.receive(replica, position)
        assert await waiting

    asyncio.run(scenario())


def test_closing_the_client_ends_its_watches(cluster):
    with ThreadPoolExecutor() as pool, kv.Client(cluster.folder, timeout=1000) as db:
        waiting = pool.submit(next, db.watch("quiet/"))
        db.get("k")
        db.close()
        assert isinstance(waiting.exception(PATIENCE_S), Rejected | OutcomeUnknown)


def test_a_position_that_the_store_has_not_reached_is_refused(db):
    with pytest.raises(Rejected, match="there is no position"):
        db.watch(after=db.watch().position + 1)
    with pytest.raises(Rejected, match="not a position"):
        db.watch(after=-1)


def test_the_command_prints_changes_until_it_is_stopped(cluster, db, spawn):
    start = db.watch().position
    db.put("cli/a", "tab\there")
    watcher = spawn("watch", "cli/", "--after", start, "--cluster", cluster.folder)
    wait_for(lambda: watcher.stdout, "the first change")
    db.delete("cli/a")
    wait_for(lambda: "delete" in watcher.stdout, "the second change")
    watcher.process.send_signal(signal.SIGTERM)
    assert watcher.wait() == 0
    assert watcher.stdout == f"{start + 1}\tput\tcli/a\ttab\\there\n{start + 2}\tdelete\tcli/a\n"
    assert watcher.stderr == f"Watching after position {start}.\n"


def test_a_watcher_that_falls_behind_is_told_where_it_was(cluster, db):
    watch = db.watch("slow/")
    db.put("slow/a", "1")
    position = next(watch).position
    for _ in range(limits.HISTORY_BYTES // limits.VALUE_BYTES + 1):
        db.put("slow/large", bytes(limits.VALUE_BYTES))
    with pytest.raises(FellBehind) as raised:
        next(watch)
    error = pickle.loads(pickle.dumps(raised.value))
    assert error.position == watch.position == position < error.earliest
    assert pairs(db.watch(after=error.earliest).poll()) == [(b"slow/large", bytes(limits.MIB))]
    shown = error_of("watch", "--after", position, "--cluster", cluster.folder)
    assert f"fell behind at position {position}" in shown


def test_a_watch_goes_on_through_the_loss_of_one_replica_and_then_of_all(cluster, db):
    def attempt(call, *arguments):
        with suppress(OutcomeUnknown):
            return call(*arguments)

    def read(count):
        changes = []
        while len(changes) < count:
            changes += wait_for(lambda: attempt(watch.poll), "a change")
        return [change.value for change in changes]

    with kv.Client(cluster.folder, timeout=1) as hasty:
        watch = wait_for(lambda: attempt(hasty.watch, "lasting"), "a watch to begin")
        db.incr("lasting")
        cluster.kill(0)
        db.incr("lasting")
        assert read(2) == [b"1", b"2"]
        db.incr("lasting")
        cluster.kill(1)
        with pytest.raises(OutcomeUnknown):
            next(watch)
        cluster.kill(2)
        for index in range(3):
            cluster.start(index)
        db.incr("lasting")
        assert read(2) == [b"3", b"4"]
    wait_until_level(cluster.folder)
