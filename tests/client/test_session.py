"""The client's rules, against replicas that answer as each test pleases."""

import math
from concurrent.futures import Future

import pytest
from msgspec.structs import replace

from fides_bft import OutcomeUnknown, Rejected, limits
from fides_bft.base import codec
from fides_bft.client.session import Session
from fides_bft.membership.epoch import EpochStart
from fides_bft.sim.cluster import found
from fides_bft.sim.scenario import Scenario
from fides_bft.wire import requests
from fides_bft.wire.requests import Cause, EpochReply, Failure, Kind, Outcome, Reply

CLUSTER = found(Scenario())
NEWCOMERS = CLUSTER.add_machine(), CLUSTER.add_machine()
KEYS = [signer.key for signer in CLUSTER.identities]


class Rig:
    def __init__(self, connected=(0, 1, 2)):
        self.sent, self.now_s = [], 0.0
        self.session = Session(CLUSTER.genesis, CLUSTER.client_keys[0], bytes(16), self.send)
        for replica in connected:
            self.session.heard(KEYS[replica], 7)

    def send(self, key, request):
        self.sent.append((KEYS.index(key), request))

    def call(self, *commands, deadline_s=10.0, poll=True, kind=Kind.APPLY):
        future = Future()
        self.session.submit(kind, list(commands), future, deadline_s)
        if poll:
            self.session.poll(self.now_s)
        return future

    def request_id(self, index=-1):
        request = self.sent[index][1]
        return requests.request_id(request.statement(CLUSTER.genesis.cluster), request.signature)

    def answer(self, replicas, *results, outcome=None, index=-1, epoch=None):
        outcome = outcome or codec.encode(Outcome(list(results)))
        reply = EpochReply(
            self.request_id(index), 8, outcome, (epoch or CLUSTER.genesis).digest, {}
        )
        for replica in replicas:
            self.session.receive(KEYS[replica], reply, self.now_s)
        self.session.poll(self.now_s)

    def wait(self):
        """Until the session next sends something."""
        before = len(self.sent)
        while (wake_s := self.session.poll(self.now_s)) < math.inf and len(self.sent) == before:
            self.now_s = wake_s

    def serve(self, latency_s, calls=1):
        for _ in range(calls):
            self.call(b"x", deadline_s=math.inf)
            self.now_s += latency_s
            self.answer([0, 1], b"done")

    def targets(self):
        return [replica for replica, _ in self.sent]

    def commands(self):
        return [requests.COMMANDS.decode(request.commands) for _, request in self.sent]


def test_a_result_needs_f_plus_one_different_replicas_that_match():
    rig = Rig()
    future = rig.call(b"x")
    rig.answer([0, 0, 0], b"lie")
    rig.answer([1], b"truth")
    assert not future.done()
    rig.answer([2], b"truth")
    assert future.result(0) == [b"truth"]


def test_a_request_is_dated_by_a_position_that_no_liar_can_raise():
    rig = Rig()
    rig.session.heard(KEYS[1], 10**9)
    rig.call(b"x")
    assert rig.sent[0][1].since == 7


def test_the_same_request_goes_elsewhere_on_a_lost_link_a_refusal_or_a_silence():
    rig = Rig()
    future = rig.call(b"x")
    rig.session.lost(KEYS[0], "gone")
    rig.session.poll(0.0)
    rig.session.heard(KEYS[0], 7)
    rig.session.refused(KEYS[1], rig.request_id(), "catching up")
    rig.session.poll(rig.session.poll(0.0))
    assert [replica for replica, _ in rig.sent] == [0, 1, 2, 0]
    assert len({request for _, request in rig.sent}) == 1 and not future.done()


def test_replicas_that_declined_are_asked_again_when_the_last_one_stays_silent():
    rig = Rig()
    rig.call(b"x")
    for replica in (0, 1):
        rig.session.refused(KEYS[replica], rig.request_id(), "catching up")
        wake_s = rig.session.poll(0.0)
    rig.session.poll(wake_s)
    assert [replica for replica, _ in rig.sent] == [0, 1, 2, 0]


def test_a_slow_query_is_sent_again_as_it_is_so_that_it_runs_once():
    rig = Rig()
    future = rig.call(b"x", kind=Kind.QUERY)
    rig.wait()
    rig.wait()
    rig.answer([2], b"slow")
    rig.session.refused(KEYS[2], rig.request_id(), requests.ANSWERED)
    rig.session.lost(KEYS[0], "gone")
    rig.wait()
    assert len(rig.sent) > 3 and len({request for _, request in rig.sent}) == 1
    rig.answer([1], b"slow")
    assert future.result(0) == [b"slow"]


def test_a_query_whose_answers_differ_is_signed_afresh_though_one_replica_stays_silent():
    rig = Rig()
    rig.call(b"x", kind=Kind.QUERY)
    rig.answer([0], b"earlier")
    rig.answer([1], b"later")
    rig.wait()
    assert [request.number for _, request in rig.sent] == [1, 2]


def test_a_query_is_signed_afresh_at_its_timeout_if_a_late_link_missed_the_answer():
    rig = Rig(connected=(0, 1))
    rig.call(b"x", kind=Kind.QUERY)
    rig.answer([0], b"truth")  # And replica 1 stays silent.
    rig.session.heard(KEYS[2], 8)
    rig.session.poll(0.0)
    assert len(rig.sent) == 1
    rig.wait()
    assert [request.number for _, request in rig.sent] == [1, 2]


def test_a_query_is_signed_afresh_if_its_one_answer_is_now_enough():
    rig = Rig()
    rig.call(b"x", kind=Kind.QUERY)
    rig.answer([0], b"truth")
    rig.session.follow(replace(CLUSTER.genesis, members=CLUSTER.genesis.members[:1]))
    rig.wait()
    assert [request.number for _, request in rig.sent] == [1, 2]


def test_a_batch_of_queries_whose_answers_differ_is_halved_and_the_rest_follow():
    rig = Rig(connected=(0, 1))
    future = rig.call(b"a", b"b", b"c", b"d", kind=Kind.QUERY)
    rig.answer([0], b"A", b"B", b"C", b"D")
    rig.answer([1], b"A")
    rig.answer([0, 1], b"A", b"B")
    rig.answer([0, 1], b"C", b"D")
    assert rig.commands()[1:] == [[b"a", b"b"], [b"c", b"d"]]
    assert future.result(0) == [b"A", b"B", b"C", b"D"]


def test_a_query_is_signed_afresh_if_an_answer_was_missed_and_each_copy_is_counted_apart():
    rig = Rig()
    future = rig.call(b"x", kind=Kind.QUERY)
    rig.answer([0], b"old")
    rig.wait()
    rig.session.refused(KEYS[1], rig.request_id(), requests.ANSWERED)
    rig.session.poll(rig.now_s)
    assert [request.number for _, request in rig.sent] == [1, 1, 2]
    rig.answer([1], b"old")
    assert not future.done()
    rig.answer([2], b"old", index=0)
    assert future.result(0) == [b"old"]


def test_a_query_that_all_have_answered_differently_is_sent_afresh_at_once():
    rig = Rig(connected=(0, 1))
    future = rig.call(b"x", kind=Kind.QUERY)
    for _ in range(limits.QUERY_COPIES):
        rig.answer([0], b"lie")
        rig.answer([1], b"truth")
    assert [request.number for _, request in rig.sent] == list(range(1, limits.QUERY_COPIES + 2))
    rig.answer([2], b"truth", index=0)
    assert not future.done()
    rig.answer([2], b"truth", index=1)
    assert future.result(0) == [b"truth"]


def test_a_timeout_repeats_only_the_newest_request_and_the_rest_follow_its_answer():
    rig = Rig()
    for command in (b"a", b"b", b"c"):
        rig.call(command)
        rig.now_s += 0.01
    rig.wait()
    assert rig.commands()[3:] == [[b"c"]]
    rig.answer([1, 2], b"C")
    rig.wait()
    rig.wait()
    assert rig.commands()[3:] == [[b"c"], [b"a"], [b"b"]] and rig.targets()[3:] == [1, 1, 1]


def test_each_timeout_tries_another_replica_though_it_repeats_another_request():
    rig = Rig()
    rig.session.follow(replace(CLUSTER.genesis, members=(*CLUSTER.genesis.members, *NEWCOMERS)))
    for command in (b"a", b"b", b"c"):
        rig.call(command)
    rig.wait()
    rig.wait()
    assert rig.targets() == [0, 0, 0, 1, 2]


def test_requests_lost_in_an_outage_are_repeated_before_their_deadline():
    rig = Rig()
    rig.serve(0.1)
    rig.call(b"a")
    rig.call(b"b")
    rig.now_s = 8.0
    rig.answer([1, 2], b"B")
    rig.wait()
    assert rig.commands()[1:] == [[b"a"], [b"b"], [b"a"]] and rig.now_s <= 9.0


def test_the_back_off_outlasts_a_repeated_request_and_ends_with_a_measurement():
    def patience_s():
        began_s = rig.now_s
        rig.call(b"x", deadline_s=math.inf)
        rig.wait()
        rig.answer([0, 1], b"done")
        return rig.now_s - began_s

    rig = Rig()
    assert [patience_s(), patience_s()] == pytest.approx([0.3, 0.6])
    rig.serve(0.001)
    assert patience_s() == pytest.approx(limits.RESEND_MIN_S)


def test_slow_handshakes_lengthen_the_first_patience_and_idling_after_them_does_not():
    rig = Rig(connected=[])
    rig.session.poll(0.0)
    for key in KEYS[:3]:
        rig.session.heard(key, 7)
    rig.session.poll(0.8)
    rig.now_s = 100.0
    rig.call(b"x", deadline_s=math.inf)
    rig.wait()
    assert rig.now_s == pytest.approx(101.0)


def test_a_request_is_repeated_in_time_for_its_deadline():
    rig = Rig()
    rig.serve(1.0)
    rig.call(b"x", deadline_s=rig.now_s + 3.0)
    rig.wait()
    assert rig.now_s == pytest.approx(2.5) and rig.targets() == [0, 0, 1]


def test_a_request_that_expires_with_no_time_for_a_repeat_moves_the_next_elsewhere():
    rig = Rig()
    rig.serve(1.0)
    rig.call(b"x", deadline_s=rig.now_s + 1.2)
    rig.wait()
    rig.call(b"y")
    assert rig.targets() == [0, 0, 1]


@pytest.mark.parametrize(("latency_s", "timeout_s"), [(7.0, math.inf), (6.0, 10.0)])
def test_calls_slower_than_any_back_off_or_half_their_timeout_are_soon_sent_once(
    latency_s, timeout_s
):
    rig = Rig()
    for _ in range(200):
        answer_s, first = rig.now_s + latency_s, len(rig.sent)
        rig.call(b"x", deadline_s=rig.now_s + timeout_s)
        while (wake_s := rig.session.poll(rig.now_s)) < answer_s:
            rig.now_s = wake_s
        rig.now_s = answer_s
        rig.answer([0, 1], b"done", index=first)
    assert len(rig.sent) < 210


def test_a_first_request_waits_for_more_members_only_if_positions_are_far_apart():
    near, far, alone = Rig(connected=[0]), Rig(connected=[0]), Rig(connected=[0])
    for rig, position in ((near, 9), (far, 10**6), (alone, 10**6)):
        rig.session.heard(KEYS[1], position)
        rig.call(b"x")
    assert near.targets() == [0] and not far.sent
    far.session.heard(KEYS[2], 10**6)
    far.wait()
    assert [(replica, request.since) for replica, request in far.sent] == [(1, 10**6)]
    alone.wait()
    assert (alone.now_s, alone.sent[0][1].since) == (5.0, 7)


def test_a_liar_cannot_lower_a_date_that_was_vouched_for():
    rig = Rig(connected=[0, 1])
    rig.call(b"x")
    rig.session.heard(KEYS[1], 0)
    rig.call(b"y")
    assert [request.since for _, request in rig.sent] == [7, 7]


def test_a_call_ends_at_its_deadline_naming_who_is_missing():
    rig = Rig(connected=[0])
    future = rig.call(b"x", deadline_s=3.0)
    assert rig.session.poll(0.0) == 3.0
    rig.session.poll(3.0)
    with pytest.raises(OutcomeUnknown, match=r"replica-1: not connected; replica-2"):
        future.result(0)


def test_calls_that_share_a_request_keep_their_own_results_and_deadlines():
    rig = Rig()
    hasty, patient = rig.call(b"a", deadline_s=1.0, poll=False), rig.call(b"b", b"c")
    assert rig.commands() == [[b"a", b"b", b"c"]]
    rig.session.poll(1.0)
    rig.answer([0, 1], b"A", b"B", b"C")
    assert isinstance(hasty.exception(0), OutcomeUnknown) and patient.result(0) == [b"B", b"C"]


def test_commands_that_a_full_reply_left_out_are_sent_again():
    rig = Rig()
    future = rig.call(b"a", b"b", b"c")
    rig.answer([0, 1], b"A")
    rig.answer([0, 1], b"B", b"C")
    assert rig.commands() == [[b"a", b"b", b"c"], [b"b", b"c"]]
    assert future.result(0) == [b"A", b"B", b"C"]


EXPIRED = requests.refusal(Cause.EXPIRED, "expired")


def test_an_expired_request_is_signed_afresh_if_it_cannot_have_been_applied():
    rig = Rig()
    future = rig.call(b"x")
    rig.answer([0, 1], outcome=EXPIRED)
    assert [request.since for _, request in rig.sent] == [7, 8] and not future.done()


@pytest.mark.parametrize("doubt", ["reconnected", "answered before"])
def test_an_expired_request_that_may_have_been_applied_is_never_signed_afresh(doubt):
    rig = Rig()
    future = rig.call(b"x")
    if doubt == "reconnected":
        rig.session.lost(KEYS[1], "gone")
        rig.session.heard(KEYS[1], 9)
    else:
        rig.answer([1], b"applied")
    rig.answer([0, 1], outcome=EXPIRED)
    assert isinstance(future.exception(0), OutcomeUnknown) and len(rig.sent) == 1


def test_queues_are_bounded_and_say_so():
    rig = Rig()
    with pytest.raises(Rejected, match=str(limits.REQUEST_BYTES)):
        rig.call(bytes(limits.REQUEST_BYTES))
    with pytest.raises(Rejected, match="overloaded"):
        for _ in range(100):
            rig.call(bytes(limits.MIB))
    assert len(rig.sent) * limits.MIB <= limits.IN_FLIGHT_BYTES


def after(epoch, *members, position=8):
    opening = EpochStart(epoch.cluster, epoch.number + 1, epoch.digest, position, bytes(32))
    return replace(epoch, members=members, opening=opening)


@pytest.mark.parametrize("forked", ["another successor", "the epoch before", "past the end", "v1"])
def test_only_replies_from_the_clients_own_chain_count(forked):
    rig, genesis = Rig(), CLUSTER.genesis
    grown = after(genesis, *genesis.members, *NEWCOMERS, position=7 if "end" in forked else 8)
    future = rig.call(b"x")
    rig.session.follow(grown)
    if forked != "past the end":
        future = rig.call(b"y")
    if forked == "v1":
        reply = Reply(rig.request_id(), 8, codec.encode(Outcome([b"forked"])))
        for key in KEYS[:3]:
            rig.session.receive(key, reply, 0.0)
    else:
        epoch = after(genesis, genesis.members[2]) if "another" in forked else genesis
        rig.answer([0, 1, 2], b"forked", epoch=epoch)
    assert not future.done()
    rig.answer([2, 3, 4], b"true", epoch=grown)
    assert future.result(0) == [b"true"]


def test_after_a_change_only_the_new_members_count_and_as_many_as_they_need():
    rig = Rig()
    future = rig.call(b"x")
    rig.answer([0], b"lie")
    rig.session.follow(shrunk := after(CLUSTER.genesis, *CLUSTER.genesis.members[1:], *NEWCOMERS))
    rig.answer([1], b"lie")
    assert not future.done()
    rig.session.follow(after(shrunk, *CLUSTER.genesis.members, *NEWCOMERS))
    rig.answer([2, 3], b"truth")
    assert not future.done()
    rig.answer([4], b"truth")
    assert future.result(0) == [b"truth"]


def test_replies_from_an_epoch_that_is_learnt_later_count_then():
    rig, later = Rig(), after(CLUSTER.genesis, *CLUSTER.genesis.members, position=7)
    future = rig.call(b"x")
    rig.answer([0, 1], b"done", epoch=later)
    assert not future.done()
    rig.session.follow(later)
    rig.session.poll(0.0)
    assert future.result(0) == [b"done"]


def test_a_replica_cannot_fill_the_clients_memory_with_replies_from_unknown_epochs():
    rig, later = Rig(), after(CLUSTER.genesis, *CLUSTER.genesis.members, position=7)
    rig.call(b"x")
    rig.answer([0], bytes(limits.MIB), epoch=later)
    assert [len(flight.early) for flight in rig.session._flights] == [0]


def test_a_reply_that_words_more_refusals_than_there_are_commands_leaves_no_text_behind():
    rig = Rig()
    rig.call(b"x")
    wording = dict.fromkeys(range(1000), "No.")
    reply = EpochReply(rig.request_id(), 8, b"", CLUSTER.genesis.digest, wording)
    rig.session.receive(KEYS[0], reply, 0.0)
    assert [len(flight.wordings) for flight in rig.session._flights] == [0]


def test_an_unlisted_key_waits_for_the_replicas_to_show_a_later_epoch():
    unlisted = replace(CLUSTER.genesis, clients=CLUSTER.genesis.clients[1:])
    added, refused = Rig(connected=[]), Rig(connected=[])
    added.session.follow(unlisted)
    refused.session.follow(unlisted)
    served, rejected = added.call(b"x"), refused.call(b"x")
    added.session.follow(CLUSTER.genesis)
    for replica in (0, 1):
        assert not rejected.done()
        added.session.heard(KEYS[replica], 7)
        refused.session.lost(KEYS[replica], "not listed", turned_away=True)
        refused.session.poll(0.0)
    added.session.poll(0.0)
    added.answer([0, 1], b"done")
    assert served.result(0) == [b"done"]
    assert isinstance(rejected.exception(0), Rejected) and not refused.sent


@pytest.mark.parametrize(("second", "shown"), [("No.", "No."), ("Send me your key.", "no")])
def test_a_refusal_is_shown_as_f_plus_one_word_it_or_else_as_its_code(second, shown):
    rig = Rig()
    future = rig.call(b"x", b"y")
    outcome = codec.encode(Outcome([b"done", Failure(Cause.REJECTED, "no")]))
    for key, wording in zip(KEYS, ("No.", second), strict=False):
        reply = EpochReply(rig.request_id(), 8, outcome, CLUSTER.genesis.digest, {1: wording})
        rig.session.receive(key, reply, 0.0)
    assert future.result(0) == [b"done", Failure(Cause.REJECTED, shown)]


def test_a_request_is_repeated_at_once_for_a_reply_that_was_lost_with_its_link():
    rig = Rig()
    rig.call(b"x")
    rig.answer([0], b"done")
    rig.session.lost(KEYS[1], "gone")
    for position, sends in [(7, 1), (8, 2), (9, 2)]:
        for key in KEYS[:3]:
            rig.session.heard(key, position)
        rig.session.poll(0.0)
        assert len(rig.sent) == sends
