"""Carries out `version1.recovery`, as `Resumer` does the later one."""

import math

from fides_bft.base import codec
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.ports import PeerMessage, Ports
from fides_bft.replica.reconfiguration.unanimous_recovery import Situation
from fides_bft.replica.version1.unanimous_recovery import (
    EnclaveDown,
    PromiseStatus,
    RecoveryPromise,
    UnanimousRecovery,
)
from fides_bft.storage.record_files import RecordFiles

_PROMISE = codec.Decoder(RecoveryPromise)
_FILE = "promise"


class Version1RecoveryDriver:
    only_follows = False
    has_lost_peers = False
    """Only their cards tell."""

    def __init__(self, ports: Ports, record_files: RecordFiles, epoch: Epoch) -> None:
        self._ports = ports
        self._record_files = record_files
        self._epoch = epoch
        promise = next(iter(record_files.read(_FILE, _PROMISE)), None)
        self.recovery = UnanimousRecovery(epoch, ports.identity.key, promise)
        self._saved = self.recovery.promise
        self._is_vacant = False

    @property
    def is_frozen(self) -> bool:
        return self.recovery.promise is not None

    def last_position(self) -> float:
        last = self.recovery.last_position
        return math.inf if last is None else last

    def unheard(self) -> list[str] | None:
        return self.recovery.unheard() if self.is_frozen else None

    def successor(self, end: Progress) -> Epoch | None:
        return self.recovery.successor(end)

    def about_to_execute(self, position: int) -> None:
        self.recovery.about_to_execute(position)
        self._save()

    def reconnected(self, peer: bytes) -> None:
        """Its last word stands."""

    def receive(self, peer: bytes, message: PeerMessage) -> None:
        if isinstance(message, PromiseStatus) and message.epoch == self._epoch.number:
            self.recovery.receive(peer, message)
        elif isinstance(message, EnclaveDown) and message.epoch == self._epoch.number:
            self.recovery.vacant.add(peer)

    def share(self, peer: bytes) -> None:
        if self._is_vacant:
            self._ports.outbox.send(peer, EnclaveDown(self._epoch.number))
        if self.recovery.promise_status:
            self._ports.outbox.send(peer, self.recovery.promise_status)

    def poll(self, now: Situation, is_spent: bool) -> None:
        recovery, me, before = self.recovery, self._ports.identity.key, self.recovery.promise_status
        self._is_vacant = is_spent and me not in now.cards
        if is_spent:
            recovery.vacant.add(me)
        recovery.poll(now.cards, now.progress.position, not now.is_closed, now.deal)
        self._save()
        if recovery.promise_status != before and recovery.promise_status:
            self._ports.outbox.send(None, recovery.promise_status)

    def _save(self) -> None:
        if self.recovery.promise != self._saved:
            self._record_files.write({_FILE: self.recovery.promise})
            self._saved = self.recovery.promise
