"""Runs committed requests on the application.

Any proposer may lie, so each request is checked here, and everything about it is decided from the
commits alone.
"""

import errno
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from fides_bft import codec, crypto, limits
from fides_bft.application import Context, StateMachine
from fides_bft.consensus.ordering import Commit
from fides_bft.epoch import Epoch
from fides_bft.errors import Halt, ProtocolError, Rejected
from fides_bft.replica import requests
from fides_bft.replica.council import Council
from fides_bft.replica.progress import Progress
from fides_bft.replica.records import Records
from fides_bft.replica.requests import Cause, Failure, Kind, Outcome, Reply, Request

Route = tuple[bytes, bytes]
"""A client's key and session."""
Send = Callable[[Route, Reply], None]


_NOTHING = b""
_PROGRESS_NOTE = b"progress/1"
_PROGRESS = codec.Decoder(Progress)


@dataclass(slots=True)
class Executed:
    error: Exception | None = None
    """The first thing that the application raised, for its author to read."""
    wants_checkpoint: bool = False


def notes_for_new_cluster(notes: Mapping[bytes, bytes]) -> tuple[int, dict[bytes, bytes]]:
    """Its first position and notes. Positions and time go on, since applications may store them."""
    old = codec.decode(_PROGRESS, notes.get(_PROGRESS_NOTE, b""))
    progress = Progress(old.position, old.digest, old.time_ms)
    return old.position, {_PROGRESS_NOTE: codec.encode(progress)}


class Executor:
    def __init__(self, app: StateMachine, notes: Mapping[bytes, bytes]) -> None:
        if notes and _PROGRESS_NOTE not in notes:
            raise Halt("the stored state is from a newer release of Fides: upgrade this replica")
        self.app = app
        self.progress = _PROGRESS.decode(notes[_PROGRESS_NOTE]) if notes else Progress()
        self.written = self.progress.position
        """No command has been applied since this commit. It is a hint, and no part of the state."""
        self.council = Council(notes)
        self._records = Records(notes)

    def notes(self) -> dict[bytes, bytes]:
        """All the state that a replica keeps besides the application's."""
        return (
            {_PROGRESS_NOTE: codec.encode(self.progress)}
            | self.council.notes()
            | self._records.notes
        )

    def mark_unsaved(self) -> None:
        self._records.unsaved.update(self._records.notes)
        self.council.is_unsaved = True

    def take_unsaved_notes(self) -> dict[bytes, bytes | None]:
        unsaved, self._records.unsaved = self._records.unsaved, {}
        unsaved[_PROGRESS_NOTE] = codec.encode(self.progress)
        if self.council.is_unsaved:
            unsaved.update(self.council.notes())
            self.council.is_unsaved = False
        return unsaved

    def open_epoch(self, old: Epoch, new: Epoch) -> None:
        last = self.progress
        self.progress = Progress(
            last.position, last.digest, last.time_ms, last.volume_bytes, new.number
        )
        self.council.carry_over(old, new)

    def execute(self, epoch: Epoch, commit: Commit, send: Send) -> Executed:
        """Each reply is sent as it is made: together they can be far larger than the commit."""
        before, committee = self.progress, epoch.committee
        clocks_ms = list(before.clocks_ms or [0] * committee.size)
        volume_bytes = before.volume_bytes
        if epoch.number and not before.clocks_ms:
            volume_bytes += epoch.charter.checkpoint_bytes // limits.EPOCHS_PER_CHECKPOINT
        for vertex in commit.vertices:
            clocks_ms[vertex.stamp.source] = vertex.body.timestamp_ms
            volume_bytes += limits.VERTEX_VOLUME_BYTES + vertex.payload_bytes
        # At least one correct member's clock has reached the (f+1)-th highest.
        time_ms = max(before.time_ms, sorted(clocks_ms)[-1 - committee.faults])

        position, executed = before.position + 1, Executed()
        order = [(v.stamp.round, v.stamp.source, v.stamp.body_digest) for v in commit.vertices]
        digest = crypto.digest("commit", epoch.digest, before.digest, order)
        for vertex in commit.vertices:
            for entry in vertex.body.payload:
                if answered := self._execute_entry(epoch, entry, position, time_ms, executed):
                    digest = crypto.digest("result", digest, answered[1].outcome)
                    send(*answered)
        self.progress = Progress(
            position, digest, time_ms, volume_bytes, epoch.number, tuple(clocks_ms), commit.cursor
        )
        self.council.decide(epoch, self.progress)
        return executed

    def _execute_entry(
        self, epoch: Epoch, entry: bytes, position: int, time_ms: int, executed: Executed
    ) -> tuple[Route, Reply] | None:
        try:
            request = codec.decode(requests.REQUEST, entry)
        except ProtocolError:
            return None  # Only a lying proposer includes this, and there is nobody to answer.
        statement = request.statement(epoch.cluster)
        request_id = requests.request_id(statement, request.signature)
        try:
            client = requests.authorise(request, statement, epoch)
        except Rejected:
            return None  # Likewise: a correct one refuses it at the door.
        context = Context(position, client.name, time_ms)
        if request.kind == Kind.QUERY:
            # Answering twice does no harm, so queries need no record.
            outcome = self._run(self.app.query, request, context, executed)
        else:
            outcome = self._run_once(epoch, request, request_id, context, executed)
        return (request.client, request.session), Reply(request_id, position, outcome)

    def _run_once(
        self,
        epoch: Epoch,
        request: Request,
        request_id: bytes,
        context: Context,
        executed: Executed,
    ) -> bytes:
        if (outcome := self._records.outcome(request_id)) is not None:
            return outcome or requests.refusal(
                Cause.FORGOTTEN, "the request was applied, but its results are no longer kept"
            )
        if self._records.may_have_forgotten(request.since):
            reason = f"the request expired: it is older than the last {limits.REQUEST_RECORDS}"
            return requests.refusal(Cause.EXPIRED, reason)
        if request.since >= context.position:
            # Not a rejection, which would be a promise: the same request may be valid later.
            return requests.refusal(Cause.EXPIRED, "the request names a commit yet to come")
        handle: Callable[[bytes, Context], bytes] = self.app.apply
        if request.kind == Kind.ADMIN:
            handle = partial(_administer, executed)
        elif request.kind == Kind.COUNCIL:
            handle = partial(self._hear_council, epoch, request.client)
        else:
            self.written = context.position
        outcome = self._run(handle, request, context, executed)
        self._records.add(request_id, context.position, outcome)
        return outcome

    def _hear_council(self, epoch: Epoch, signer: bytes, command: bytes, _: Context) -> bytes:
        return self.council.handle(epoch, signer, command)

    def _run(
        self,
        handle: Callable[[bytes, Context], bytes],
        request: Request,
        context: Context,
        executed: Executed,
    ) -> bytes:
        try:
            commands = codec.decode(requests.COMMANDS, request.commands)
        except ProtocolError:
            reason = f"a request holds a list of up to {limits.REQUEST_COMMANDS} byte strings"
            return requests.refusal(Cause.REJECTED, reason)
        if request.kind == Kind.COUNCIL:
            # They are slow. As after a full reply, the client sends the rest again.
            del commands[1:]
        results: list[bytes | Failure] = []
        room_bytes = limits.RESULT_BYTES
        for command in commands:
            try:
                result = handle(command, context)
                if result is _NOTHING:  # The usual result of a write, and it needs no checks.
                    results.append(result)
                    continue
                if type(result) is not bytes or len(result) > limits.RESULT_BYTES:
                    raise _BadResult(f"a result must be bytes, at most {limits.RESULT_BYTES}")
                results.append(result)
                room_bytes -= len(result)
            except Exception as error:
                if _is_local(error):
                    raise Halt(
                        f"the application failed at commit {context.position} with {error!r}:"
                        " mend that and restart this replica"
                    ) from error
                failure = _failure(error)
                results.append(failure)
                room_bytes -= len(failure.reason.encode())
                if failure.cause == Cause.FAILED and executed.error is None:
                    executed.error = error
            if room_bytes <= 0:
                break
        return codec.encode(Outcome(results))


def _administer(executed: Executed, command: bytes, context: Context) -> bytes:
    if command != requests.CHECKPOINT:
        raise Rejected("unknown administrative command")
    executed.wants_checkpoint = True
    return b"%d" % context.position


class _BadResult(Exception):
    pass


def _is_local(error: Exception) -> bool:
    """Whether it is this machine's trouble, which the others need not share."""
    if isinstance(error, OSError):
        return error.errno != errno.EOVERFLOW  # As from `datetime.fromtimestamp(2**60)`.
    return isinstance(error, MemoryError)


def _failure(error: Exception) -> Failure:
    if isinstance(error, Rejected):
        return Failure(Cause.REJECTED, codec.printable(str(error)))
    if isinstance(error, _BadResult):
        return Failure(Cause.FAILED, str(error))
    # Only the type: a message can hold an address, or differ between versions of Python.
    reason = f"the application raised {type(error).__name__}: see a replica's log"
    return Failure(Cause.FAILED, codec.printable(reason))
