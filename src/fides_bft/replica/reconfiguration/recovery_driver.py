"""Carries out a unanimous recovery: its state goes to the disk, and only then to the peers."""

from fides_bft.base import codec
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.ports import PeerMessage, Ports
from fides_bft.replica.reconfiguration.unanimous_recovery import (
    HardState,
    RecoveryStatus,
    Situation,
    UnanimousRecovery,
)
from fides_bft.storage.record_files import RecordFiles

_STATE = codec.Decoder(HardState)
_FILE = "recovery"


class RecoveryDriver:
    def __init__(
        self, ports: Ports, record_files: RecordFiles, epoch: Epoch, is_blank: bool
    ) -> None:
        """`is_blank` says that the replica may have had data of this epoch, and has none."""
        self._ports = ports
        self._record_files = record_files
        stored = record_files.read(_FILE, _STATE)
        self.recovery = UnanimousRecovery(epoch, ports.identity, next(iter(stored), None))
        self._saved = self.recovery.state
        is_damaged = not stored and _FILE in ports.disk.names()
        if (is_blank or is_damaged) and epoch.charter.restart == "rejoin":
            self.recovery.forget()
            self._save()

    @property
    def is_frozen(self) -> bool:
        return self.recovery.is_frozen

    @property
    def only_follows(self) -> bool:
        return self.recovery.only_follows

    @property
    def has_lost_peers(self) -> bool:
        return bool(self.recovery.lost)

    def last_position(self) -> float:
        return self.recovery.last_position()

    def unheard(self) -> list[str] | None:
        return self.recovery.unheard()

    def successor(self, end: Progress) -> Epoch | None:
        return self.recovery.successor(end)

    def about_to_execute(self, position: int) -> None:
        """A frozen member has executed all that it may, so there is nothing to record."""

    def reconnected(self, peer: bytes) -> None:
        self.recovery.reconnected(peer)

    def receive(self, peer: bytes, message: PeerMessage) -> None:
        if isinstance(message, RecoveryStatus):
            self.recovery.receive(peer, message)

    def share(self, peer: bytes | None) -> None:
        if self.recovery.status:
            self._ports.outbox.send(peer, self.recovery.status)

    def poll(self, now: Situation, is_spent: bool) -> None:
        before = self.recovery.status
        self.recovery.poll(now)
        self._save()
        # Otherwise only its position changes, with every commit, and that can wait.
        is_urgent = (
            not before or before.state.attempt or self._saved.attempt or now.has_lost_enclave
        )
        if is_urgent and self.recovery.status != before:
            self.share(None)

    def _save(self) -> None:
        if self.recovery.state != self._saved:
            self._record_files.write({_FILE: self.recovery.state})
            self._saved = self.recovery.state
