"""The executor with its application's life cycle: loading, saving, restoring and closing."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from fides_bft import limits
from fides_bft.application import DurableStateMachine, SlicedStateMachine, StateMachine
from fides_bft.consensus.ordering import Commit
from fides_bft.errors import FidesError, Halt
from fides_bft.membership.chain import Chain
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.clients import Clients
from fides_bft.replica.execution.divergence import DivergenceCheck
from fides_bft.replica.execution.executor import Executed, Executor, Send
from fides_bft.replica.execution.local_faults import describe
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.governance import Governance
from fides_bft.storage.snapshot_file import Damaged
from fides_bft.storage.snapshot_store import CertifiedSnapshot, SnapshotStore
from fides_bft.wire import version1

_CLUSTER_NOTE = b"cluster"


def _cannot_save(error: OSError) -> Halt:
    return Halt(f"the application cannot save: {error}. Mend that and restart")


class AppHost:
    def __init__(self, ports: Ports, snapshot_store: SnapshotStore) -> None:
        """Start from what the application saved or from a snapshot, whichever is later."""
        self._ports = ports
        self._snapshot_store = snapshot_store
        self.clients = Clients(ports.stopwatch)
        self._timed_s = 0.0
        app, notes = ports.apps.load()
        if notes.get(_CLUSTER_NOTE, ports.trusted_epoch.cluster) != ports.trusted_epoch.cluster:
            where = ports.disk.describe("store")
            raise Halt(f"{where} belongs to another cluster: remove it, and it will be rebuilt")
        self._adopt(app, notes)
        self._restore_newest()

    @property
    def progress(self) -> Progress:
        return self._executor.progress

    @property
    def written(self) -> int:
        return self._executor.written

    @property
    def app(self) -> StateMachine:
        return self._executor.app

    @property
    def governance(self) -> Governance:
        return self._executor.governance

    def open_epoch(self, old: Epoch, new: Epoch) -> None:
        self._executor.open_epoch(old, new)
        if new.protocol != old.protocol:  # Peers that missed the upgrade have shown other commits.
            self.divergence = DivergenceCheck(self.progress.position, self.progress.digest)

    def may_be_slow(self, epoch: Epoch, commit: Commit) -> bool:
        """Only an application that slices and meters its calls is known to be quick."""
        if version1.applies_to(epoch) or not isinstance(self.app, SlicedStateMachine):
            return True
        return sum(vertex.payload_bytes for vertex in commit.vertices) > limits.QUICK_COMMIT_BYTES

    def execute(self, epoch: Epoch, commit: Commit, send: Send) -> Executed:
        self._may_save = False
        executed = self._executor.execute(epoch, commit, send)
        self._may_save = True
        self.divergence.record(self.progress.digest)
        volume_bytes = self.progress.volume_bytes
        flush = volume_bytes - self._flushed_bytes >= limits.FLUSH_BYTES
        if flush or volume_bytes - self._saved_bytes >= limits.SAVE_BYTES:
            self._save(flush)
            self.clients.shares.charge_saving(executed.requests, self._timed_s)
        return executed

    def prepare_checkpoint(self) -> dict[bytes, bytes]:
        """Returns the notes. Flushing now spares a later restart from reading the snapshot."""
        self._save(flush=True)
        return self._executor.notes()

    def restore(self, held: CertifiedSnapshot) -> None:
        """Raises `Damaged`, with nothing changed, if the snapshot is."""
        notes, chunks = held.snapshot.contents(held.checkpoint)
        self._may_save = False
        self.close()
        app = self._ports.apps.blank()
        self._executor.app = app  # So that it is closed if restoring fails.
        try:
            with self._timed("restoring a snapshot"):
                app.restore(chunks)
        except BaseException as error:
            cause = error if isinstance(error, FidesError) else describe(error)
            raise Halt(f"the application cannot restore {held.snapshot.name}: {cause}") from error
        self._adopt(app, notes)
        self._executor.mark_unsaved()
        self._save(flush=True)

    def rewind(self, chain: Chain) -> None:
        """Go back to the newest snapshot that lies within its epoch, or to the start."""
        for held in self._snapshot_store.certified.copy():
            checkpoint = held.checkpoint
            if chain.get(checkpoint.epoch) and not chain.spans(
                checkpoint.epoch, checkpoint.position
            ):
                self._snapshot_store.discard(held)
        self._may_save = False
        self.close()
        self._adopt(self._ports.apps.blank(), {})
        self._restore_newest()

    def freeze(self) -> Iterable[bytes]:
        with self._timed("the application's snapshot"):
            return self.app.freeze()

    def close(self) -> None:
        self.clients.queries.clear()
        if isinstance(app := self.app, DurableStateMachine):
            try:
                if self._may_save:
                    self._save(flush=False)
            finally:
                self._close(app)

    def _close(self, app: DurableStateMachine) -> None:
        try:
            app.close()
        except OSError as error:
            if self._may_save:  # Else it is being erased, or this would hide the first failure.
                raise _cannot_save(error) from error

    @contextmanager
    def _timed(self, what: str) -> Iterator[None]:
        self._ports.stopwatch.start(what)
        try:
            yield
        finally:
            self._timed_s = self._ports.stopwatch.stop()

    def _restore_newest(self) -> None:
        for held in reversed(self._snapshot_store.certified.copy()):
            if held.checkpoint.position > self.progress.position:
                try:
                    self.restore(held)
                except Damaged as error:
                    self._snapshot_store.discard_damaged(held, error)

    def _adopt(self, app: StateMachine, notes: Mapping[bytes, bytes]) -> None:
        self._executor: Executor = Executor(app, notes, self.clients)
        self._may_save = True
        """False while the application's state is not that of a whole commit."""
        self._saved_bytes = self._flushed_bytes = self.progress.volume_bytes
        self.divergence = DivergenceCheck(self.progress.position, self.progress.digest)

    def _save(self, flush: bool) -> None:
        app, notes = self.app, self._executor.take_unsaved_notes()
        self._saved_bytes = self.progress.volume_bytes
        if flush:
            self._flushed_bytes = self._saved_bytes
        if not isinstance(app, DurableStateMachine):
            self._timed_s = 0.0
            return
        self._may_save = False  # If this fails the notes are gone, so no later save may succeed.
        try:
            with self._timed("saving the state"):
                app.save(notes | {_CLUSTER_NOTE: self._ports.trusted_epoch.cluster})
                if flush:
                    app.flush()
        except OSError as error:
            raise _cannot_save(error) from error
        self._may_save = True
