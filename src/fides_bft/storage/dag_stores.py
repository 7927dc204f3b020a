"""A replica's DAG stores: one for each epoch, without a gap from the oldest to the newest."""

from collections.abc import Callable

from fides_bft.base import crypto
from fides_bft.membership.epoch import Epoch
from fides_bft.storage.dag_store import DagStore
from fides_bft.storage.disk import Disk
from fides_bft.storage.inventory import with_logs_checked
from fides_bft.storage.wal import Wal, epochs_logged, remove_log


def file_owner(cluster: bytes, identity: crypto.Signer) -> bytes:
    return crypto.digest("log owner", cluster, identity.key)


class DagStores:
    def __init__(
        self, disk: Disk, identity: crypto.Signer, epoch_numbered: Callable[[int], Epoch | None]
    ) -> None:
        self._disk = with_logs_checked(disk)
        self._identity = identity
        self._epoch_numbered = epoch_numbered
        self._numbers = epochs_logged(disk)
        self._stores: dict[int, DagStore] = {}
        self._last_served: DagStore | None = None
        self.damage: list[str] = []

    def open(self, epoch: Epoch) -> DagStore:
        """If it does not exist yet, the caller creates it."""
        if epoch.number not in self._stores:
            owner = file_owner(epoch.cluster, self._identity)
            segment_bytes = epoch.charter.checkpoint_bytes // 2
            wal = Wal(self._disk, owner, self._identity.secret, segment_bytes, epoch.number)
            dag_store = self._stores[epoch.number] = DagStore(
                wal, len(epoch.members), epoch.indices.get(self._identity.key), self.damage
            )
            dag_store.recover()
            self._numbers.add(epoch.number)
        return self._stores[epoch.number]

    def find(self, number: int) -> DagStore | None:
        """The DAG store of an epoch, for reading."""
        epoch = self._epoch_numbered(number)
        dag_store = self.open(epoch) if epoch and number in self._numbers else None
        if dag_store and number < max(self._numbers):
            if self._last_served and self._last_served is not dag_store:
                self._last_served.close()  # Only its files, which it opens again at need.
            self._last_served = dag_store
        return dag_store

    def floor(self, current: int) -> tuple[int, int]:
        """The epoch and round up to which vertices may be missing."""
        oldest = current
        while oldest - 1 in self._numbers and self._epoch_numbered(oldest - 1):
            oldest -= 1
        dag_store = self._stores.get(oldest) or self.find(oldest)
        return (oldest, dag_store.floor) if dag_store else (current + 1, 0)

    def prune(self, number: int, floor: int) -> None:
        """Let go of all that lies up to this epoch and round."""
        for older in sorted(n for n in self._numbers if n < number):
            if dag_store := self.find(older):
                # So that after a crash it claims no more than it has.
                dag_store.prune(dag_store.top)
                self._stores.pop(older).close()
            remove_log(self._disk, older)
            self._numbers.remove(older)
        if dag_store := self.find(number):
            dag_store.prune(floor)

    def close(self) -> None:
        for dag_store in self._stores.values():
            dag_store.close()
