"""Whose requests go into a replica's next vertex."""

from itertools import count

import pytest

from fides_bft import Rejected, limits
from fides_bft.consensus.proposer import Mempool
from fides_bft.replica.execution.clients import Clients
from fides_bft.replica.fair_queue import FairQueue
from fides_bft.wire.requests import REQUEST, Kind, Request

_NUMBERS = count()


class Rig:
    """A client is two letters, for its key and its session."""

    def __init__(self, index=0):
        self.clients, self.mempool, self.now_s, self._index = Clients(), Mempool(), 100.0, index
        self.queue = FairQueue(self.clients.shares, self.clients.queries, self.mempool)

    def add(self, client, size_bytes=10, times=1):
        key, session = client[0].encode() * 32, client[1].encode() * 16
        for _ in range(times):
            signature = next(_NUMBERS).to_bytes(64)
            request = Request(key, session, 0, 0, Kind.APPLY, bytes(size_bytes), signature)
            self.queue.add(request)
        return request

    def propose(self):
        self.clients.shares.advance(self.now_s)
        self.queue.release(self.now_s, self._index)
        self.vertex = list(map(REQUEST.decode, self.mempool.take()))
        return [chr(each.client[0]) + chr(each.session[0]) for each in self.vertex]

    def execute(self, each_s=0.0):
        for request in self.vertex:
            self.clients.shares.charge(request, each_s)
            self.queue.ordered(request)
            self.now_s += each_s

    def call(self, client, each_s=0.0, size_bytes=10):
        self.add(client, size_bytes)
        assert self.propose() == [client]
        self.execute(each_s)


def test_keys_take_turns_and_so_do_the_sessions_of_one():
    rig = Rig()
    rig.add("a1", times=3)
    rig.add("a2")
    rig.add("b1", times=2)
    assert rig.propose() == ["a1", "b1", "a2", "b1", "a1", "a1"]


def test_a_client_that_is_alone_never_waits():
    rig = Rig(index=2)
    for _ in range(5):
        rig.call("a1", 3.0, limits.REQUEST_BYTES)


def test_beside_another_a_slow_client_rests_as_long_as_it_ran():
    rig = Rig()
    rig.call("b1")
    rig.call("a1", 2.0)
    rig.add("a1")
    rig.add("a2", 10_000)  # A new session is no way out of its key's debt.
    rig.call("b1")
    assert rig.queue.deadline_s == pytest.approx(rig.now_s + 2.0 - limits.BURST_S)
    rig.now_s += 2.0
    assert rig.propose() == ["a1"]


def test_a_small_call_does_not_wait_for_the_debt_of_another_session_of_its_key():
    rig = Rig()
    rig.call("a2")
    rig.call("a1", 2.0)
    rig.add("a1")
    rig.call("a2")


def test_a_key_gets_more_under_way_only_as_its_requests_prove_quick():
    rig = Rig()
    rig.add("a1", times=300)
    sizes = []
    for each_s in (0.0, 0.0, 0.3, 0.3):
        sizes.append(len(rig.propose()))
        rig.execute(each_s)
    assert sizes[0] == limits.SMALL_REQUESTS_IN_FLIGHT < sizes[1] < sizes[2] and sizes[3] == 1


def test_beside_another_a_key_has_one_large_request_under_way():
    rig = Rig()
    rig.call("b1")
    rig.add("a1", 600 * limits.KIB, times=3)
    assert (rig.propose(), rig.propose()) == (["a1"], [])
    rig.now_s += limits.SILENCE_S  # It was lost.
    assert rig.propose() == ["a1"]


def test_later_members_let_earlier_ones_go_first_with_a_large_request():
    rig = Rig(index=2)
    rig.call("b1")
    rig.add("a1", limits.REQUEST_BYTES)
    assert rig.propose() == []
    assert rig.queue.deadline_s == pytest.approx(rig.now_s + 2 * limits.STAGGER_S)
    rig.now_s = rig.queue.deadline_s
    assert rig.propose() == ["a1"]


def test_a_request_that_waits_is_dropped_once_it_is_ordered_or_its_client_is_gone():
    rig = Rig()
    rig.queue.ordered(rig.add("a1"))
    rig.queue.disconnected(rig.add("b1").route)
    assert rig.propose() == [] and rig.queue.size_bytes == 0


def test_greedy_keys_cannot_fill_the_queue_for_others():
    rig = Rig()
    for key in "abcefghijklmnop":
        with pytest.raises(Rejected, match="overloaded"):
            rig.add(f"{key}1", limits.REQUEST_BYTES, times=9)
        if key == "c":
            rig.add("z1", limits.MIB)
    assert rig.queue.size_bytes < 2 * limits.MEMPOOL_MAX_BYTES + limits.REQUEST_BYTES
    assert not rig.queue.has_room((b"a" * 32, b"1" * 16))
    assert rig.queue.has_room((b"d" * 32, b"1" * 16))
    rig.add("d1")


def test_what_a_client_does_alone_is_not_held_against_it():
    rig = Rig()
    for _ in range(100):
        rig.call("a1", 0.01, limits.REQUEST_BYTES)
    rig.call("b1")
    rig.call("a1")


def test_a_keys_sessions_do_not_put_it_into_debt_with_itself():
    rig = Rig()
    for turn in range(400):
        rig.call(f"a{turn % 8}", 0.02)
    rig.call("a9", size_bytes=5000)


@pytest.mark.parametrize("others_bytes", [10, 50_000])
def test_smaller_requests_of_its_key_do_not_keep_a_large_one_waiting(others_bytes):
    rig, proposed = Rig(index=1), []
    rig.call("a1")
    rig.add("a1", others_bytes)
    rig.propose()
    rig.add("a2", 2 * limits.MIB)
    while rig.now_s < 101 and "a2" not in proposed:
        earlier = rig.vertex
        rig.add("a1", others_bytes)
        proposed = rig.propose()  # So one of the others is always under way.
        for request in earlier:
            rig.queue.ordered(request)
        rig.now_s += 0.01
    assert "a2" in proposed


def test_a_slow_save_is_charged_to_the_writes_before_it_by_size():
    rig = Rig()
    rig.add("a1", 50_000)
    rig.add("b1")
    rig.propose()
    rig.execute()
    rig.clients.shares.charge_saving(rig.vertex, 1.0)
    rig.now_s += 1.0
    rig.add("a1")
    rig.call("b1")


def test_the_debts_of_its_keys_small_calls_do_not_keep_a_large_one_waiting():
    rig, proposed = Rig(index=2), []
    rig.call("b1")
    for session in "1234":
        rig.add(f"a{session}")
    rig.add("a9", 2 * limits.MIB)
    while rig.now_s < 104 and "a9" not in proposed:
        proposed = rig.propose()
        rig.execute(0.2)
        for client in proposed:
            rig.add(client)
        rig.now_s += 0.01
    assert "a9" in proposed
