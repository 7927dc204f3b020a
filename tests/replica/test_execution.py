"""Executing commits: authorisation, at-most-once, failures and agreed time."""

import errno
import time

import pytest
from msgspec import msgpack
from msgspec.structs import replace

from fides_bft import Rejected, limits
from fides_bft.base import codec, crypto
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.errors import Halt
from fides_bft.membership.epoch import ListedClient
from fides_bft.replica.execution.divergence import DivergenceCheck
from fides_bft.replica.execution.executor import Executor
from fides_bft.sim.app import Ledger
from fides_bft.sim.cluster import found
from fides_bft.sim.scenario import Scenario
from fides_bft.wire.requests import OUTCOME, Cause, Failure, Kind, Request, worded

WRITER, READER, STRANGER = (crypto.Signer(bytes([i]) * 32) for i in range(3))
GENESIS = replace(
    found(Scenario()).genesis,
    clients=(
        ListedClient("writer", WRITER.key, "write"),
        ListedClient("reader", READER.key, "read"),
    ),
)


class Moody(Ledger):
    def apply(self, command, context):
        self.context = context
        if command == b"refuse":
            raise Rejected("no\nthanks")
        if command == b"disk":
            raise OSError(errno.EIO, "disk on fire")
        if command == b"far off":
            time.gmtime(2**60)
        result = super().apply(command, context)
        if command == b"bug":
            raise KeyError(object())
        return {b"text": "text", b"big": bytes(3 * limits.MIB)}.get(command, result)


def request(*commands, number=0, since=0, signer=WRITER, kind=Kind.APPLY, cluster=GENESIS.cluster):
    made = Request(signer.key, bytes(16), number, since, kind, codec.encode(commands), b"")
    return codec.encode(replace(made, signature=signer.sign(made.statement(cluster))))


def commit(*entries, clocks=(0,)):
    vertices = [
        Vertex(
            VertexHeader(0, 1, source, b"", b"", b"", 0, b""),
            Body(clock, (), () if source else entries),
        )
        for source, clock in enumerate(clocks)
    ]
    return Commit(vertices, Cursor(), True)


def run(executor, *entries, **options):
    replies = []
    executor.execute(GENESIS, commit(*entries, **options), lambda _, reply: replies.append(reply))
    return [worded(OUTCOME.decode(reply.outcome), reply.wording) for reply in replies]


@pytest.fixture
def executor():
    return Executor(Moody(), {})


@pytest.mark.parametrize(
    "entry",
    [
        b"",
        b"\xc1garbage",
        request(b"x", signer=STRANGER),
        request(b"x", signer=READER),
        request(b"x", kind=Kind.ADMIN),
        request(b"x", cluster=bytes(32)),
        request(b"xyzzy").replace(b"xyzzy", b"plugh"),
        request(bytes(limits.REQUEST_BYTES)),
        codec.encode([*msgpack.decode(request(b"x")), [[["unsigned"]]]]),
    ],
    ids=range(9),
)
def test_what_a_lying_proposer_slips_in_is_not_applied_and_harms_nothing(executor, entry):
    assert [outcome.results for outcome in run(executor, entry, request(b"good"))] == [[b"1"]]
    assert executor.app.entries == [b"good"]


def test_a_time_out_of_range_fails_its_command_and_halts_nobody(executor):
    (outcome,) = run(executor, request(b"far off", b"next"))
    assert [outcome.results[0].cause, outcome.results[1]] == [Cause.FAILED, b"1"]


def test_a_refusal_reads_the_same_whatever_unicode_this_python_knows():
    newer, unassigned = "\U0001fae8", "\U000d0000"
    assert codec.printable(f"é{newer}{unassigned}") == f"é{newer}{unassigned}"
    assert codec.printable("\x1b\x85\u2028\u202e\udc80") == r"\x1b\x85\u2028\u202e\udc80"


def test_a_repeated_request_is_applied_once_and_answered_alike(executor):
    outcomes = run(executor, request(b"x"), request(b"x"))
    outcomes += run(Executor(executor.app, executor.notes()), request(b"x"))
    assert [outcome.results for outcome in outcomes] == [[b"1"]] * 2
    assert executor.app.entries == [b"x"]


def test_once_its_record_is_gone_a_request_is_refused_by_name(executor, monkeypatch):
    monkeypatch.setattr(limits, "REQUEST_RECORDS", 3)
    sent = [request(b"x", number=n, since=n) for n in range(10)]
    for entry in sent:
        run(executor, entry)
    restored = Executor(executor.app, executor.notes())
    outcomes = run(restored, *sent)
    assert [o.failure and o.failure.cause for o in outcomes] == [Cause.EXPIRED] * 7 + [None] * 3
    assert "expired" in outcomes[0].failure.reason
    assert len(executor.app.entries) == 10 and len(executor.notes()) == 3 + 2


def test_a_request_cannot_outlive_its_record_by_naming_a_later_commit(executor):
    assert run(executor, request(b"x", since=50))[0].failure.cause == Cause.EXPIRED
    assert executor.app.entries == []


def test_large_results_are_dropped_before_their_records(executor):
    sent = [request(b"big", number=n) for n in range(7)]
    run(executor, *sent)
    assert sum(map(len, executor.notes().values())) < limits.RECORD_BYTES + limits.KIB
    first, last = run(Executor(executor.app, executor.notes()), sent[0], sent[-1])
    assert first.failure.cause == Cause.FORGOTTEN and last.results == [bytes(3 * limits.MIB)]
    assert len(executor.app.entries) == 7


def test_saved_notes_add_up_to_the_whole(executor, monkeypatch):
    monkeypatch.setattr(limits, "REQUEST_RECORDS", 5)
    monkeypatch.setattr(limits, "RECORD_BYTES", 20)
    saved = executor.notes()
    for number in range(30):
        run(executor, request(b"x", number=number, since=number))
        if number % 4 == 1:
            saved |= executor.take_unsaved_notes()
            assert {key: note for key, note in saved.items() if note} == executor.notes()


def test_a_full_reply_leaves_the_remaining_commands_unapplied(executor):
    (outcome,) = run(executor, request(b"big", b"big", b"late"))
    assert len(outcome.results) == 2 and b"late" not in executor.app.entries


def test_an_exception_is_that_commands_outcome_and_the_same_on_every_replica(executor):
    entry = request(b"refuse", b"bug", b"text", b"fine")
    refused, bug, text, fine = run(executor, entry)[0].results
    assert refused == Failure(Cause.REJECTED, "no\\nthanks") and fine == b"3"
    assert bug.cause == text.cause == Cause.FAILED
    assert "KeyError" in bug.reason and "bytes" in text.reason
    other = Executor(Moody(), {})
    run(other, entry)
    assert other.progress == executor.progress


def test_a_failure_of_the_machine_halts_the_replica_without_an_answer(executor):
    with pytest.raises(Halt, match=r"commit 1 .*disk on fire"):
        run(executor, request(b"disk"))
    assert executor.progress.position == 0


def test_each_reply_leaves_before_the_next_request_runs(executor):
    applied = []
    both = commit(request(b"x"), request(b"y"))
    executor.execute(GENESIS, both, lambda *_: applied.append(len(executor.app.entries)))
    assert applied == [1, 2]


def test_a_request_to_governance_has_one_command_run(executor):
    (outcome,) = run(executor, request(b"junk", b"junk", kind=Kind.GOVERNANCE))
    assert outcome.results == [Failure(Cause.REJECTED, "malformed command")]


def test_a_reader_may_query(executor):
    asked = request(b"", signer=READER, kind=Kind.QUERY)
    assert [o.results for o in run(executor, request(b"x"), asked)] == [[b"1"], [b"1"]]


def test_one_lying_clock_moves_nothing_and_time_never_goes_back(executor):
    times = []
    for number, clocks in enumerate([(100, 10**15, 90), (110, 0, 120), (5, 5, 5)]):
        run(executor, request(b"x", number=number), clocks=clocks)
        times.append(executor.app.context.time_ms)
    assert times == [100, 110, 110]
    assert (executor.app.context.position, executor.app.context.client) == (3, "writer")


def check_of(*digests):
    divergence = DivergenceCheck(0, bytes(32))
    for digest in digests:
        divergence.record(digest)
    return divergence


def test_a_replica_stops_when_f_plus_one_differ_and_names_the_first_commit_where():
    ours = check_of(b"a", b"b", b"X", b"Y")
    ours.receive(GENESIS.members[1].key, check_of(b"a", b"b", b"c").share())
    ours.receive(GENESIS.members[2].key, check_of(b"a", b"b", b"c", b"d", b"e").share())
    ours.check(GENESIS)
    ours.record(b"Z")
    with pytest.raises(Halt, match="at commit 3 this replica and replica-1, replica-2 differ"):
        ours.check(GENESIS)
