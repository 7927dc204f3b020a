"""Running each command on three replicas, and comparing all that they do."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fides_bft.application import StateMachine
from fides_bft.base import codec
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.errors import FidesError
from fides_bft.membership.epoch import Epoch
from fides_bft.testing import formatting, replicas
from fides_bft.testing.impurity import ImpurityCheck
from fides_bft.testing.replicas import Replica, Snapshot
from fides_bft.wire import requests
from fides_bft.wire.requests import Cause, Kind, Reply, Request

KINDS = Replica, replicas.Reordered, replicas.Restored


class Nondeterminism(FidesError):
    """The application did something that real replicas could not agree on, or recover from."""


class Comparison:
    def __init__(
        self, app_class: type[StateMachine], epoch: Epoch, folder: Path, cleanup: ExitStack
    ) -> None:
        self._epoch = epoch
        self._impurity_check = ImpurityCheck(app_class)
        self._subject = f"a new {app_class.__name__}"
        self._replicas = [cleanup.enter_context(closing(k(app_class, folder))) for k in KINDS]
        self._first = self._replicas[0]
        self._state = self._common_state()
        self._disturb()

    @property
    def written(self) -> int:
        return self._first.written

    def run(self, request: Request, time_ms: int) -> Reply:
        """The request holds one command, and makes a commit of its own."""
        first, others = self._first, self._replicas[1:]
        (command,) = codec.decode(requests.COMMANDS, request.commands)
        caller = self._epoch.parties[request.client].name
        self._subject = f"{formatting.command(first.app, command)} from {caller}"
        commit, before = _commit(request, time_ms), self._state
        with self._failing("make a snapshot", first):
            frozen = first.app.freeze()

        with self._impurity_check.watching():
            reply = first.execute(self._epoch, commit)
        if first.error:
            replicas.logger.error("%s raised an exception", self._subject, exc_info=first.error)
        for other in others:
            outcomes = reply.outcome, other.execute(self._epoch, commit).outcome
            if outcomes[0] != outcomes[1]:
                shown = [formatting.result(first.app, command, each) for each in outcomes]
                raise self._difference("results", other, shown)
        self._state = self._common_state()

        if finding := self._impurity_check.finding:
            raise self._error(f"real replicas would differ. {finding}")
        if self._state != before and request.kind == Kind.QUERY:
            raise self._error("a query changed the state. Make it a command, or change nothing.")
        if self._state != before and _is_rejection(reply):
            raise self._error(
                "it raised Rejected after changing the state. Nothing is rolled back, and the"
                " client is told that nothing was applied: check first, and then change."
            )
        with self._failing("make a snapshot", first):
            was_frozen = replicas.read(frozen) == before
        if not was_frozen:
            raise self._error("it changed what an earlier `freeze` had returned. Copy the state.")
        self._disturb()
        return reply

    def _common_state(self) -> Snapshot:
        state = self._snapshot(self._first)
        for other in self._replicas[1:]:
            self._compare(state, other)
        return state

    def _disturb(self) -> None:
        for other in self._replicas[1:]:
            with self._failing("load its state again", other):
                other.disturb(self._first.app, self._state)
            self._compare(self._state, other)

    def _compare(self, state: Snapshot, other: Replica) -> None:
        ours, theirs = (self._first.app, state), (other.app, self._snapshot(other))
        if ours[1] != theirs[1]:
            shown = [formatting.state(*ours, *theirs), formatting.state(*theirs, *ours)]
            raise self._difference("snapshots", other, shown)

    def _snapshot(self, replica: Replica) -> Snapshot:
        with self._failing("make a snapshot", replica):
            return replica.snapshot()

    @contextmanager
    def _failing(self, task: str, replica: Replica) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = error if isinstance(error, FidesError) else repr(error)
            raise self._error(f"{replica.name} cannot {task}: {cause}") from error

    def _difference(self, what: str, other: Replica, shown: list[str]) -> Nondeterminism:
        return self._error(
            f"the {what} differ: {self._first.name} has {shown[0]}, and {other.name} has"
            f" {shown[1]}. {self._impurity_check.finding or other.suspicion}"
        )

    def _error(self, text: str) -> Nondeterminism:
        return Nondeterminism(f"{self._subject}: {text}")


def _commit(request: Request, time_ms: int) -> Commit:
    """A vertex from every member, since the executor takes the time from their clocks."""
    bodies = [
        Body(time_ms, (), (codec.encode(request),)),
        *[Body(time_ms, (), ())] * (len(KINDS) - 1),
    ]
    vertices = [
        Vertex(VertexHeader(0, 1, i, b"", b"", b"", 0, b""), b) for i, b in enumerate(bodies)
    ]
    return Commit(vertices, Cursor(), direct=True)


def _is_rejection(reply: Reply) -> bool:
    (result,) = codec.decode(requests.OUTCOME, reply.outcome).results
    return not isinstance(result, bytes) and result.cause == Cause.REJECTED
