"""A replica's journals: one for each epoch, without a gap from the oldest to the newest."""

from collections.abc import Callable

from fides_bft.base import crypto
from fides_bft.membership.epoch import Epoch
from fides_bft.storage.dag_store import Journal
from fides_bft.storage.disk import Disk
from fides_bft.storage.inventory import with_logs_checked
from fides_bft.storage.wal import Log, epochs_logged, remove_log


def journal_owner(cluster: bytes, identity: crypto.Signer) -> bytes:
    return crypto.digest("log owner", cluster, identity.key)


class Logbook:
    def __init__(
        self, disk: Disk, identity: crypto.Signer, epoch_numbered: Callable[[int], Epoch | None]
    ) -> None:
        self._disk = with_logs_checked(disk)
        self._identity = identity
        self._epoch_numbered = epoch_numbered
        self._numbers = epochs_logged(disk)
        self._journals: dict[int, Journal] = {}
        self._last_served: Journal | None = None
        self.damage: list[str] = []

    def open(self, epoch: Epoch) -> Journal:
        """If it does not exist yet, the caller creates it."""
        if epoch.number not in self._journals:
            owner = journal_owner(epoch.cluster, self._identity)
            segment_bytes = epoch.charter.checkpoint_bytes // 2
            log = Log(self._disk, owner, self._identity.secret, segment_bytes, epoch.number)
            journal = self._journals[epoch.number] = Journal(
                log, len(epoch.members), epoch.seats.get(self._identity.key), self.damage
            )
            journal.recover()
            self._numbers.add(epoch.number)
        return self._journals[epoch.number]

    def find(self, number: int) -> Journal | None:
        """The journal of an epoch, for reading."""
        epoch = self._epoch_numbered(number)
        journal = self.open(epoch) if epoch and number in self._numbers else None
        if journal and number < max(self._numbers):
            if self._last_served and self._last_served is not journal:
                self._last_served.close()  # Only its files, which it opens again at need.
            self._last_served = journal
        return journal

    def floor(self, current: int) -> tuple[int, int]:
        """The epoch and round up to which vertices may be missing."""
        oldest = current
        while oldest - 1 in self._numbers and self._epoch_numbered(oldest - 1):
            oldest -= 1
        journal = self._journals.get(oldest) or self.find(oldest)
        return (oldest, journal.floor) if journal else (current + 1, 0)

    def prune(self, number: int, floor: int) -> None:
        """Let go of all that lies up to this epoch and round."""
        for older in sorted(n for n in self._numbers if n < number):
            if journal := self.find(older):
                journal.prune(journal.top)  # So that after a crash it claims no more than it has.
                self._journals.pop(older).close()
            remove_log(self._disk, older)
            self._numbers.remove(older)
        if journal := self.find(number):
            journal.prune(floor)

    def close(self) -> None:
        for journal in self._journals.values():
            journal.close()
