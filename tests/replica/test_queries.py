"""Queries that take long: in slices on a frozen store, or cut short."""

import gc
from contextlib import closing, nullcontext
from random import Random

import pytest
from msgspec import msgpack

from fides_bft import Context, limits
from fides_bft.kv.commands import (
    Count,
    Delete,
    Follow,
    Get,
    Increment,
    Put,
    Scan,
    Swap,
    Transaction,
    encode,
)
from fides_bft.kv.disk import DiskKeyValue
from fides_bft.kv.memory import MemoryKeyValue
from fides_bft.replica.execution.clients import Clients
from fides_bft.replica.execution.executor import Executor
from fides_bft.sim.app import SimStopwatch
from fides_bft.wire.requests import OUTCOME, REQUEST, Kind
from tests.replica.test_execution import GENESIS, READER, WRITER, Moody, commit, request

KEYS = [b"%03d" % number for number in range(200)]
LARGE = Get(KEYS * 10)


class Replica:
    def __init__(self, app, tick_s=limits.LONE_SLICE_S / 2):
        self.clients, self.replies, self._number = Clients(SimStopwatch(tick_s)), [], 0
        self.executor = Executor(app, {}, self.clients)
        self.queries = self.clients.queries

    def order(self, *commands, kind=Kind.QUERY, signer=READER):
        """Returns the request. Enough time passes before it that nobody is in debt."""
        self._number += 1
        self.clients.shares.advance(1000.0 * self._number)
        encoded = [each if isinstance(each, bytes) else encode(each) for each in commands]
        entry = request(*encoded, number=self._number, kind=kind, signer=signer)
        self.executor.execute(GENESIS, commit(entry), lambda _, reply: self.replies.append(reply))
        return REQUEST.decode(entry)

    def write(self, *commands):
        self.order(*commands, kind=Kind.APPLY, signer=WRITER)
        return OUTCOME.decode(self.replies.pop().outcome).results

    def finish(self):
        """The results of each query, by its position."""
        while self.queries.has_work:
            self.queries.step()
        return {reply.position: OUTCOME.decode(reply.outcome).results for reply in self.replies}


@pytest.fixture(params=["memory", "disk"])
def store(request, tmp_path):
    store = MemoryKeyValue() if request.param == "memory" else DiskKeyValue()
    if request.param == "disk":
        store.open(tmp_path)
    with closing(store) if request.param == "disk" else nullcontext():
        yield store


@pytest.mark.parametrize("seed", range(3))
def test_a_sliced_query_sees_the_store_as_of_its_place_whatever_is_written_meanwhile(store, seed):
    random, replica, expected, overlaps = Random(seed), Replica(store), {}, 0

    def some_keys(most):
        return random.sample(KEYS, random.randint(1, most))

    for _ in range(150):
        pairs = {key: random.randbytes(2) for key in some_keys(30)}
        replica.write(Put(pairs), *map(Delete, some_keys(20)))
        overlaps += replica.queries.has_work
        if isinstance(store, DiskKeyValue) and random.random() < 0.3:
            store.save({})
        choices = [
            Get(some_keys(200)),
            Count(some_keys(200)),
            Scan(random.choice([b"", b"1"]), random.choice([None, *KEYS]), random.randint(1, 99)),
            Follow(b"0", max(0, store.history.position - 60)),
            Transaction(dict.fromkeys(some_keys(2), True), [Get(some_keys(50)), Count(KEYS)]),
        ]
        commands = [encode(each) for each in random.sample(choices, 3)]
        context = Context(replica.executor.progress.position + 1, "reader", 0)
        expected[context.position] = [store.query(command, context) for command in commands]
        replica.order(*commands)
        for _ in range(random.randrange(9)):
            replica.queries.step()
    assert overlaps > 100
    assert replica.finish() == expected


def test_a_small_query_is_answered_at_its_place_while_large_ones_of_its_key_go_on():
    replica = Replica(MemoryKeyValue())
    large = replica.order(LARGE)
    replica.queries.step()
    replica.order(Get([b"k"]))
    assert [reply.position for reply in replica.replies] == [2] and replica.queries.holds(large)
    assert list(replica.finish()) == [2, 1] and not replica.queries.holds(large)


def test_keys_take_turns_however_many_queries_one_has():
    replica = Replica(MemoryKeyValue())
    for _ in range(20):
        replica.order(LARGE)
    replica.order(LARGE, signer=WRITER)
    assert next(iter(replica.finish())) == 21 and len(replica.replies) == 21


def test_one_key_has_only_so_many_queries_waiting(monkeypatch):
    monkeypatch.setattr(limits, "DEFERRED_QUERIES", 6)
    replica = Replica(MemoryKeyValue())
    for _ in range(9):
        replica.order(LARGE)
    assert sorted(replica.finish()) == [1, 2, 3, 4, 5, 6]


def test_a_query_is_not_run_for_a_client_that_is_gone():
    replica = Replica(MemoryKeyValue())
    replica.order(LARGE)
    replica.queries.is_wanted = lambda _: False
    replica.order(Get([b"k"]))
    assert replica.finish() == {}


@pytest.fixture
def without_the_collector():
    gc.disable()
    yield
    gc.enable()


def test_no_query_keeps_a_closed_store_locked(tmp_path, without_the_collector):
    store = DiskKeyValue()
    store.open(tmp_path)
    replica = Replica(store)
    replica.order(LARGE)
    replica.finish()
    replica.order(LARGE)
    replica.queries.step()
    replica.queries.clear()
    store.close()
    with closing(DiskKeyValue()) as reopened:
        assert reopened.open(tmp_path) == {}


def test_one_keys_frozen_views_hold_only_so_much(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FROZEN_BYTES", 20_000)
    with closing(DiskKeyValue()) as store:
        store.open(tmp_path)
        replica = Replica(store)
        for _ in range(20):
            replica.write(Put(dict.fromkeys(KEYS, b"")))
            replica.order(LARGE)
        assert 1 < len(replica.finish()) < 5


def test_finished_queries_leave_no_undo_logs_behind():
    store = MemoryKeyValue()
    replica = Replica(store)
    for _ in range(9):
        replica.order(LARGE)
        replica.finish()
    assert len(store._undo_logs) == 1


def test_no_reply_is_sent_while_the_standby_may_have_the_links(monkeypatch):
    replica, events = Replica(MemoryKeyValue()), []
    stopwatch = replica.clients.stopwatch
    monkeypatch.setattr(stopwatch, "stop", lambda: events.append(len(replica.replies)) or 0.0)
    replica.order(Get([b"k"]))
    assert events == [0] and len(replica.replies) == 1


@pytest.mark.parametrize("quick", [16, 40, 63])
def test_queries_that_cannot_pause_are_cut_short_alike_at_different_speeds(quick):
    replica = Replica(Moody(), tick_s=limits.QUERY_RUN_S / (quick - 0.5))
    replica.order(*[b""] * 1000)
    assert replica.finish() == {1: [b"0"] * 16}


def test_a_request_of_writes_ends_once_it_has_read_enough(monkeypatch):
    monkeypatch.setattr(limits, "REQUEST_STEPS", 500)
    replica = Replica(MemoryKeyValue())
    results = replica.write(*[Transaction({}, [Count(KEYS), Increment(b"n", 1)])] * 9)
    assert [msgpack.decode(result) for result in results] == [[0, 1], [0, 2], [0, 3]]


def test_one_command_reads_a_large_value_once_however_often_it_names_it(monkeypatch):
    store, large, read = MemoryKeyValue(), bytes(limits.VALUE_BYTES), []
    store.put({b"k": large})
    monkeypatch.setattr(store, "get", lambda key, get=store.get: read.append(key) or get(key))
    steps = [Count([b"k"] * 9), Swap(b"k", b"other", None), Increment(b"k", 1)] * 9
    (result,) = Replica(store).write(Transaction({}, [*steps, Swap(b"k", large, b"")], True))
    refusal = {"reason": "the value is not an integer"}
    assert msgpack.decode(result) == [9, False, refusal] * 9 + [True]
    assert len(read) == 2
