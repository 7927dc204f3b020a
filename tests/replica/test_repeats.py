"""What a request costs, and who hears of it, when a member proposes it again."""

from random import Random

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.replica.execution.clients import Clients
from fides_bft.replica.execution.executor import Executor
from fides_bft.replica.execution.repeats import Answered
from fides_bft.wire.requests import REQUEST, Kind
from tests.replica.test_execution import GENESIS, WRITER, Moody, commit, request

ROUTE = WRITER.key, bytes(16)


class Counting(Moody):
    queries = 0

    def query(self, command, context):
        self.queries += 1
        return bytes(limits.MIB) if command == b"big" else super().query(command, context)


class Replica:
    def __init__(self, protocol):
        self.epoch, self.clients = replace(GENESIS, protocol=protocol), Clients()
        self.answered = self.clients.answered
        self.executor = Executor(Counting(), {}, self.clients)

    def order(self, *entries, proposer=0):
        """The replies."""
        ordered, replies = commit(*entries), []
        (vertex,) = ordered.vertices
        ordered.vertices[0] = replace(vertex, header=replace(vertex.header, source=proposer))
        self.executor.execute(self.epoch, ordered, lambda _, reply: replies.append(reply))
        return replies


def signed(*commands, protocol, **options):
    return request(*commands, cluster=replace(GENESIS, protocol=protocol).cluster, **options)


def query(command=b"", number=1, protocol=2):
    return signed(command, number=number, kind=Kind.QUERY, protocol=protocol)


def test_a_query_is_run_checked_and_answered_once_whoever_proposes_it(monkeypatch):
    replica = Replica(2)
    assert len(replica.order(query(), query())) == 1
    replica.answered.reconnected(ROUTE)
    monkeypatch.delattr(crypto, "verify")
    assert [replica.order(*[query()] * 256, proposer=p) for p in range(3)] == [[], [], []]
    assert replica.executor.app.queries == 1


def test_a_replica_that_has_forgotten_a_query_agrees_with_one_that_has_not():
    steady, restarted = Replica(2), Replica(2)
    for replica in (steady, restarted):
        replica.order(query(), signed(b"x", number=2, protocol=2))
    restarted.executor = Executor(restarted.executor.app, restarted.executor.notes())
    again = query(), signed(b"x", number=2, protocol=2), signed(b"y", since=9, protocol=2)
    assert (len(steady.order(*again)), len(restarted.order(*again))) == (1, 3)
    assert steady.executor.notes() == restarted.executor.notes()


def test_a_forged_copy_does_not_silence_the_real_query():
    forged = codec.encode(replace(REQUEST.decode(query()), signature=bytes(64)))
    assert len(Replica(2).order(forged, query())) == 1


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_write_is_answered_once_for_each_link_and_epoch(protocol):
    replica, write = Replica(protocol), signed(b"big", protocol=protocol)
    (first,) = replica.order(write, write)
    assert replica.order(write, proposer=1) == []
    replica.answered.reconnected(ROUTE)
    assert [reply.outcome for reply in replica.order(write, write)] == [first.outcome]
    replica.executor.open_epoch(replica.epoch, replica.epoch)
    assert [reply.outcome for reply in replica.order(write, write)] == [first.outcome]


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_write_is_answered_when_it_is_applied_however_long_it_was_held_back(protocol):
    replica = Replica(protocol)
    replica.order(signed(b"new", number=10**9, protocol=protocol))
    assert len(replica.order(signed(b"old", number=1, protocol=protocol))) == 1


def test_under_version_1_each_member_gets_one_more_answer_for_the_first_releases_client():
    replica, read = Replica(1), query(protocol=1)
    assert [len(replica.order(read, read, proposer=p)) for p in (0, 0, 1, 1)] == [1, 0, 1, 0]


def test_under_version_1_one_commit_cannot_flood_a_link_with_old_answers():
    replica, reads = Replica(1), [query(b"big", number, protocol=1) for number in range(40)]
    assert len(replica.order(*reads)) == 40
    assert 0 < len(replica.order(*reads, proposer=1)) * limits.MIB <= limits.RESULT_BYTES


def test_the_window_knows_exactly_the_recent_numbers_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(limits, "REPLAY_WINDOW", 16)
    monkeypatch.setattr(limits, "REPLAY_SESSIONS", 2)
    random, answered, seen, highest = Random(0), Answered(), set(), 0
    model = REQUEST.decode(query())
    for step in range(3000):
        number = max(0, highest + random.choice((-20, -15, -3, -1, 0, 1, 2, 5, 40, 2**40)))
        asked = replace(model, number=number)
        assert answered.has(asked) == (number in seen or highest - number >= 16)
        answered.add(asked)
        answered.add(replace(model, client=bytes(32), session=b"%16d" % step))
        seen.add(number)
        highest = max(highest, number)
    assert len(answered._sessions) == 2


def test_crowding_a_session_out_of_memory_does_not_get_its_old_queries_answered(monkeypatch):
    monkeypatch.setattr(limits, "REPLAY_SESSIONS", 4)
    answered, old = Answered(), replace(REQUEST.decode(query()), since=5)
    answered.add(old)
    for number in range(4):
        answered.add(replace(old, client=bytes(32), session=b"%16d" % number, since=2**60))
    new = replace(old, number=2, since=6)
    assert answered.has(old) and not answered.has(new)
    answered.add(new)
    assert answered.has(old)
