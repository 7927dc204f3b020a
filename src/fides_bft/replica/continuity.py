"""Whether a replica's data folder holds all that its member has ever signed.

If so, the replica has signed nothing in an epoch that it has no log for. If not, that says nothing,
and neither does `cluster.toml`, which may be an old copy. It must then hear from every peer.
"""

from fides_bft.base import codec, crypto
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.storage.dag_stores import DagStores, file_owner
from fides_bft.storage.disk import Disk
from fides_bft.storage.record_files import RecordFiles

_FILE = "continuity"
_IS_UNBROKEN = codec.Decoder(bool)


def record_new_member(epoch: Epoch, identity: crypto.Signer, disk: Disk) -> None:
    """For a key that was made just now, in order to join the cluster."""
    RecordFiles(disk, file_owner(epoch.cluster, identity)).write({_FILE: True})


class Continuity:
    def __init__(
        self, trusted_epoch: Epoch, key: bytes, record_files: RecordFiles, dag_stores: DagStores
    ) -> None:
        self._record_files = record_files
        self._first = trusted_epoch.number
        self.is_current = False
        """Whether peers have shown, since this start, that the data is no old copy."""
        self._recovered: tuple[int, int] | None = None
        stored = record_files.read(_FILE, _IS_UNBROKEN)
        self.is_unbroken = any(stored)
        if key in trusted_epoch.indices:
            dag_store = dag_stores.find(trusted_epoch.number)
            has_its_log = dag_store is not None and dag_store.signed is not None
            found = has_its_log and all(stored)
        else:
            found = any(stored)
        if stored != [found]:
            self._record(found)

    def observe(self, driver: EpochDriver) -> None:
        if not driver.is_member or driver.epoch.number < self._first:
            return  # We only replay earlier ones.
        amnesia, number = driver.consensus.amnesia, driver.epoch.number
        self.is_current |= amnesia.finished
        if amnesia.signed is None:
            if self.is_unbroken:
                self._record(False)
            self.is_current, self._recovered = False, None
        elif amnesia.finished and not self.is_unbroken:
            if self._recovered is None or self._recovered[0] != number:
                self._recovered = number, amnesia.signed
            # A commit past the rounds that we sat out shows that no later epoch had begun.
            if driver.consensus.dag.cursor.anchor > self._recovered[1]:
                self._record(True)

    def _record(self, is_unbroken: bool) -> None:
        self._record_files.write({_FILE: is_unbroken})
        self.is_unbroken = is_unbroken
