"""Three replicas, each with the real executor, that lead different lives between commands."""

import logging
from collections.abc import Iterable
from pathlib import Path

from fides_bft.application import DurableStateMachine, StateMachine
from fides_bft.consensus.ordering import Commit
from fides_bft.errors import ApplicationError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.executor import Executor
from fides_bft.server.apps import FolderApps
from fides_bft.testing import sets
from fides_bft.wire.requests import Reply

logger = logging.getLogger("fides_bft.testing")

Snapshot = list[bytes]


def read(chunks: Iterable[bytes]) -> Snapshot:
    return [bytes(memoryview(chunk)) for chunk in chunks]


class Replica:
    """It is left alone, and the others are compared with it."""

    name = "replica-0"
    suspicion = ""
    """What may be wrong if this is the first to differ."""

    def __init__(self, app_class: type[StateMachine], folder: Path) -> None:
        self._apps = FolderApps(app_class, folder / self.name, logger)
        self._executor = Executor(self._apps.blank(), {})
        self.error: BaseException | None = None
        """What the application raised in the last commit, unless that was `Rejected`."""

    @property
    def app(self) -> StateMachine:
        return self._executor.app

    @property
    def written(self) -> int:
        return self._executor.written

    def execute(self, epoch: Epoch, commit: Commit) -> Reply:
        replies: list[Reply] = []
        self._executor.execute(epoch, commit, lambda _, r: replies.append(r))
        _, self.error = self._executor.clients.take_error() or (0, None)
        if isinstance(self.error, KeyboardInterrupt):  # Here, unlike in a replica, it is Ctrl-C.
            raise self.error
        self._save()
        return replies[0]

    def snapshot(self) -> Snapshot:
        return read(self.app.freeze())

    def disturb(self, model: StateMachine, snapshot: Snapshot) -> None:
        """Go through something that a real replica may, and that must make no difference."""

    def close(self) -> None:
        if isinstance(app := self.app, DurableStateMachine):
            app.close()

    def _save(self) -> None:
        notes = self._executor.take_unsaved_notes()
        if isinstance(app := self.app, DurableStateMachine):
            app.save(notes)


class Reordered(Replica):
    name = "replica-1"
    suspicion = (
        "Look for randomness, clocks, id(), global or class-level state, or the order of a set."
    )

    def __init__(self, app_class: type[StateMachine], folder: Path) -> None:
        super().__init__(app_class, folder)
        if issubclass(app_class, DurableStateMachine):
            self.suspicion += " It also reopens its files each time, so `save` may lose state."

    def disturb(self, model: StateMachine, snapshot: Snapshot) -> None:
        if isinstance(app := self.app, DurableStateMachine):
            self._executor.mark_unsaved()
            self._save()
            app.flush()
            app.close()
            self._executor.app, notes = self._apps.load()
            if self._executor.notes() != dict(notes):
                raise ApplicationError("`open` did not return the notes that `save` was given")
        sets.reorder_all(self.app, model)


class Restored(Replica):
    name = "replica-2"
    suspicion = (
        "It is restored from a snapshot each time, so the snapshot may lose state. Or the state"
        " holds a global list, dict or record, where it needs a copy."
    )

    def disturb(self, model: StateMachine, snapshot: Snapshot) -> None:
        self.close()
        self._executor.app = self._apps.blank()
        self.app.restore(iter(snapshot))
        self._save()
