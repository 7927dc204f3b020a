"""Runs committed requests on the application.

Any proposer may lie, so each request is checked here, and whether it is applied is decided from the
commits alone. The digest chains the outcomes of those that are.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from fides_bft import limits
from fides_bft.application import Context, DurableStateMachine, SlicedStateMachine, StateMachine
from fides_bft.base import codec, crypto
from fides_bft.consensus.ordering import Commit
from fides_bft.errors import CodedRejection, Halt, ProtocolError, Rejected
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.clients import Clients
from fides_bft.replica.execution.outcomes import Cut, Handler, Run
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.execution.reply_cache import ReplyCache
from fides_bft.replica.reconfiguration.governance import Governance
from fides_bft.replica.version1.resends import Resends
from fides_bft.wire import requests, version1
from fides_bft.wire.requests import Cause, EpochReply, Kind, Reply, Request, Route

Send = Callable[[Route, Reply], None]

_PROGRESS_NOTE = b"progress/1"
_PROGRESS = codec.Decoder(Progress)


@dataclass(slots=True)
class Executed:
    position: int
    time_ms: int
    digest: bytes
    wants_checkpoint: bool = False
    requests: list[Request] = field(default_factory=list)
    """Those in it that their clients did sign, but for repeats of a query."""


def notes_for_new_cluster(notes: Mapping[bytes, bytes]) -> tuple[int, dict[bytes, bytes]]:
    """Its first position and notes. Positions and time go on, since applications may store them."""
    old = codec.decode(_PROGRESS, notes.get(_PROGRESS_NOTE, b""))
    progress = Progress(old.position, old.digest, old.time_ms)
    return old.position, {_PROGRESS_NOTE: codec.encode(progress)}


class Executor:
    def __init__(
        self, app: StateMachine, notes: Mapping[bytes, bytes], clients: Clients | None = None
    ) -> None:
        if notes and _PROGRESS_NOTE not in notes:
            raise Halt("the stored state is from a newer release of Fides: upgrade this replica")
        self.app = app
        self.progress = _PROGRESS.decode(notes[_PROGRESS_NOTE]) if notes else Progress()
        self.written = self.progress.position
        """No command has been applied since this commit. It is a hint, and no part of the state."""
        self.governance = Governance(notes)
        self._reply_cache = ReplyCache(notes)
        self.clients = clients or Clients()
        self._answered = self.clients.answered
        self._resends = Resends()

    def notes(self) -> dict[bytes, bytes]:
        """All the state that a replica keeps besides the application's."""
        return (
            {_PROGRESS_NOTE: codec.encode(self.progress)}
            | self.governance.notes()
            | self._reply_cache.notes
        )

    def mark_unsaved(self) -> None:
        self._reply_cache.unsaved.update(self._reply_cache.notes)
        self.governance.is_unsaved = True

    def take_unsaved_notes(self) -> dict[bytes, bytes | None]:
        unsaved, self._reply_cache.unsaved = self._reply_cache.unsaved, {}
        unsaved[_PROGRESS_NOTE] = codec.encode(self.progress)
        if self.governance.is_unsaved:
            unsaved.update(self.governance.notes())
            self.governance.is_unsaved = False
        return unsaved

    def open_epoch(self, old: Epoch, new: Epoch) -> None:
        last = self.progress
        self.progress = Progress(
            last.position, last.digest, last.time_ms, last.volume_bytes, new.number
        )
        self.governance.carry_over(old, new)
        self._answered.epoch_changed()

    def execute(self, epoch: Epoch, commit: Commit, send: Send) -> Executed:
        """Each reply is sent as it is made: together they can be far larger than the commit."""
        before, committee = self.progress, epoch.committee
        clocks_ms = list(before.clocks_ms or [0] * committee.size)
        volume_bytes = before.volume_bytes
        if epoch.number and not before.clocks_ms:
            volume_bytes += epoch.charter.checkpoint_bytes // limits.EPOCHS_PER_CHECKPOINT
        for vertex in commit.vertices:
            clocks_ms[vertex.header.source] = vertex.body.timestamp_ms
            volume_bytes += limits.VERTEX_VOLUME_BYTES + vertex.payload_bytes
        # At least one correct member's clock has reached the (f+1)-th highest.
        time_ms = max(before.time_ms, sorted(clocks_ms)[-1 - committee.faults])

        order = [(v.header.round, v.header.source, v.header.body_digest) for v in commit.vertices]
        digest = crypto.digest("commit", epoch.digest, before.digest, order)
        executed = Executed(before.position + 1, time_ms, digest)
        for vertex in commit.vertices:
            for entry in vertex.body.payload:
                self._execute_entry(epoch, entry, vertex.header.source, executed, send)
        self.progress = Progress(
            executed.position,
            executed.digest,
            time_ms,
            volume_bytes,
            epoch.number,
            tuple(clocks_ms),
            commit.cursor,
        )
        self.governance.decide(epoch, self.progress)
        return executed

    def _execute_entry(
        self, epoch: Epoch, entry: bytes, proposer: int, executed: Executed, send: Send
    ) -> None:
        try:
            request = codec.decode(requests.REQUEST, entry)
        except ProtocolError:
            return  # Only a lying proposer includes this, and there is nobody to answer.
        is_query, is_version1 = request.kind == Kind.QUERY, version1.applies_to(epoch)
        is_repeat = self._answered.has(request)
        may_skip = is_repeat and not is_version1
        if is_query and may_skip:
            return
        statement = request.statement(epoch.cluster)
        request_id = requests.request_id(statement, request.signature)
        try:
            client = requests.authorise(request, statement, epoch)
        except Rejected:
            return  # Likewise: a correct one refuses it at the door.
        executed.requests.append(request)
        context = Context(executed.position, client.name, executed.time_ms)

        def answer(run: Run, outcome: bytes) -> None:
            self.clients.raised(context.position, run.error)
            reply = EpochReply(request_id, context.position, outcome, epoch.digest, run.wording)
            send(request.route, reply)

        if is_query and not is_version1:
            self._answered.add(request)
            self.clients.queries.add(self.app, request, context, answer)
            return

        run = Run(not is_version1, keeps_files=isinstance(self.app, DurableStateMachine))
        is_applied = not is_query and self._may_apply(request, request_id, context)
        if is_query or is_applied:
            outcome = self._run(run, epoch, request, context, executed)
        elif may_skip:
            return
        else:
            outcome = self._why_not_applied(run, request, request_id)
        if is_applied:
            self._reply_cache.add(request_id, context.position, outcome)
        if is_applied or is_version1:
            executed.digest = crypto.digest("result", executed.digest, outcome)
        if not is_version1:
            self._answered.add(request)
            answer(run, outcome)
            return

        self.clients.raised(context.position, run.error)
        reply = Reply(request_id, context.position, outcome)
        is_resent = is_query and self._resends.receive(reply, proposer, is_repeat)
        if not is_repeat or is_applied or is_resent:
            self._answered.add(request)
            send(request.route, reply)

    def _run(
        self, run: Run, epoch: Epoch, request: Request, context: Context, executed: Executed
    ) -> bytes:
        handle, cut = self._handler(epoch, request, executed), self._meter(epoch)
        what = "query" if request.kind == Kind.QUERY else "command"
        self.clients.stopwatch.start(f"a {what} of client {context.client}")
        try:
            return run.commands(handle, request, context, cut)
        finally:
            self.clients.shares.charge(request, self.clients.stopwatch.stop())

    def _meter(self, epoch: Epoch) -> Cut | None:
        """Ends a request early once it has done enough work, as a full reply does."""
        if version1.applies_to(epoch) or not isinstance(app := self.app, SlicedStateMachine):
            return None
        most_steps = app.work_steps + limits.REQUEST_STEPS
        return lambda done: done if app.work_steps >= most_steps else None

    def _may_apply(self, request: Request, request_id: bytes, context: Context) -> bool:
        is_known = request_id in self._reply_cache or self._reply_cache.may_have_forgotten(
            request.since
        )
        return not is_known and request.since < context.position

    def _why_not_applied(self, run: Run, request: Request, request_id: bytes) -> bytes:
        """For a request that has been applied before, that is the outcome it had then."""
        if (outcome := self._reply_cache.outcome(request_id)) is not None:
            wording = "the request was applied, but its results are no longer kept"
            return outcome or run.refusal(Cause.FORGOTTEN, "results-forgotten", wording)
        if self._reply_cache.may_have_forgotten(request.since):
            wording = f"the request expired: it is older than the last {limits.REQUEST_RECORDS}"
            return run.refusal(Cause.EXPIRED, "expired", wording)
        # Not a rejection, which would be a promise: the same request may be valid later.
        return run.refusal(Cause.EXPIRED, "too-early", "the request names a commit yet to come")

    def _handler(self, epoch: Epoch, request: Request, executed: Executed) -> Handler:
        if request.kind == Kind.QUERY:
            return self.app.query
        if request.kind == Kind.ADMIN:
            return partial(_administer, executed)
        if request.kind == Kind.GOVERNANCE:
            return lambda command, _: self.governance.handle(epoch, request.client, command)
        self.written = executed.position
        return self.app.apply


def _administer(executed: Executed, command: bytes, context: Context) -> bytes:
    if command != requests.CHECKPOINT:
        raise CodedRejection("malformed-command", "unknown administrative command")
    executed.wants_checkpoint = True
    return b"%d" % context.position
