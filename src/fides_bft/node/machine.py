"""The executor with its application's life cycle: loading, saving and closing."""

from fides_bft import limits
from fides_bft.application import DurableStateMachine
from fides_bft.consensus.ordering import Commit
from fides_bft.errors import Halt
from fides_bft.node.ports import Ports
from fides_bft.replica.audit import Audit
from fides_bft.replica.executor import Executed, Executor, Progress


class Machine:
    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._adopt(Executor(ports.genesis, *ports.apps.load()))

    @property
    def progress(self) -> Progress:
        return self._executor.progress

    def execute(self, commit: Commit) -> Executed:
        self._between_commits = False
        executed = self._executor.execute(commit)
        self._between_commits = True
        self.audit.record(self.progress.digest)
        volume_bytes = self.progress.volume_bytes
        flush = volume_bytes - self._flushed_bytes >= limits.FLUSH_BYTES
        if flush or volume_bytes - self._saved_bytes >= limits.SAVE_BYTES:
            self._save(flush)
        return executed

    def close(self) -> None:
        app = self._executor.app
        if isinstance(app, DurableStateMachine):
            try:
                if self._between_commits:
                    self._save(flush=False)
            finally:
                app.close()

    def _adopt(self, executor: Executor) -> None:
        self._executor = executor
        self._between_commits = True
        self._saved_bytes = self._flushed_bytes = self.progress.volume_bytes
        self.audit = Audit(self._ports.genesis, self.progress.position, self.progress.digest)

    def _save(self, flush: bool) -> None:
        app, notes = self._executor.app, self._executor.take_unsaved_notes()
        self._saved_bytes = self.progress.volume_bytes
        if flush:
            self._flushed_bytes = self._saved_bytes
        if not isinstance(app, DurableStateMachine):
            return
        self._between_commits = False  # If this fails, the notes are gone: never save again.
        try:
            app.save(notes)
            if flush:
                app.flush()
        except OSError as error:
            raise Halt(f"the application cannot save: {error}. Mend that and restart") from error
        self._between_commits = True
