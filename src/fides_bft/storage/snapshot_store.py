"""A replica's snapshots on its disk.

Only one named `snapshot-POSITION` is whole and certified. A `draft-` awaits its votes and does not
outlive the process. An `incoming-` is being taken from peers, and a restart resumes it.
"""

from dataclasses import dataclass

from fides_bft import limits
from fides_bft.errors import Halt
from fides_bft.membership.epoch import Epoch
from fides_bft.storage.disk import Disk
from fides_bft.storage.snapshot_file import Damaged, SnapshotFile, Trailer, read_trailer
from fides_bft.wire.checkpoints import Certificate, Checkpoint, block_bytes


def snapshot_name(position: int) -> str:
    return f"snapshot-{position:020}"


def _incoming_name(position: int) -> str:
    return f"incoming-{position:020}"


@dataclass(frozen=True)
class StoredSnapshot:
    name: str
    snapshot: SnapshotFile


@dataclass(frozen=True)
class CertifiedSnapshot(StoredSnapshot):
    certificate: Certificate

    @property
    def checkpoint(self) -> Checkpoint:
        return self.certificate.checkpoint


class SnapshotStore:
    def __init__(self, trusted_epoch: Epoch, disk: Disk) -> None:
        self._trusted_epoch = trusted_epoch
        self._disk = disk
        self.certified: list[CertifiedSnapshot] = []
        """Oldest first."""
        self.damage: list[str] = []
        self._left_over = [name for name in disk.names() if name.startswith("incoming-")]
        """What transfers of an earlier life left behind. This life's discard their own."""
        for name in disk.names():
            if name.startswith("draft-"):
                disk.remove(name)
            elif name.startswith("snapshot-"):
                self._load(self._open(name))
        self.trim()

    def draft(self, position: int) -> StoredSnapshot:
        return self._open(f"draft-{position}")

    def incoming(self, checkpoint: Checkpoint) -> StoredSnapshot:
        """One other partial file is kept, since the first peer to make an offer may be faulty."""
        name = _incoming_name(checkpoint.position)
        self._left_over = sorted(set(self._left_over) - {name})
        while len(self._left_over) > 1:
            self._disk.remove(self._left_over.pop(0))
        stored = self._open(name)
        self._disk.sync()  # Else a power cut could lose the file, with all its synced blocks.
        return stored

    def clear_incoming(self, up_to: int) -> None:
        for name in [name for name in self._left_over if name <= _incoming_name(up_to)]:
            self._left_over.remove(name)
            self._disk.remove(name)

    def certify(
        self,
        stored: StoredSnapshot,
        certificate: Certificate,
        signers: Epoch,
        spared: int | None = None,
    ) -> CertifiedSnapshot:
        self.clear_incoming(up_to=certificate.checkpoint.position)
        stored.snapshot.seal(Trailer(certificate, signers))
        stored.snapshot.file.close()
        name = snapshot_name(certificate.checkpoint.position)
        self._disk.rename(stored.name, name)
        self._disk.sync()
        self.certified.append(CertifiedSnapshot(name, self._open(name).snapshot, certificate))
        self.trim(spared)
        return self.certified[-1]

    def discard(self, stored: StoredSnapshot) -> None:
        self.certified = [held for held in self.certified if held is not stored]
        stored.snapshot.file.close()
        self._disk.remove(stored.name)

    def discard_damaged(self, stored: StoredSnapshot, error: Damaged) -> None:
        # Without peers to rely on, each may be the only copy. With them, one is evidence enough.
        name = (
            "damaged-snapshot" if self._trusted_epoch.committee.faults else f"damaged-{stored.name}"
        )
        self.damage.append(f"{error} (set aside as {self._disk.describe(name)})")
        self.certified = [held for held in self.certified if held is not stored]
        stored.snapshot.file.close()
        self._disk.rename(stored.name, name)

    def close(self) -> None:
        for held in self.certified:
            held.snapshot.file.close()

    def trim(self, spared: int | None = None) -> None:
        """Keep the newest, and the one at this position."""
        for held in self.certified[: -limits.SNAPSHOTS]:
            if held.checkpoint.position != spared:
                self.discard(held)

    def _open(self, name: str) -> StoredSnapshot:
        file, shown = self._disk.open(name), self._disk.describe(name)
        return StoredSnapshot(
            name,
            SnapshotFile(file, shown, block_bytes(self._trusted_epoch.charter.checkpoint_bytes)),
        )

    def _load(self, stored: StoredSnapshot) -> None:
        snapshot = stored.snapshot
        try:
            trailer = read_trailer(snapshot.file, snapshot.name)
            if trailer.epoch.cluster != self._trusted_epoch.cluster:
                raise Halt(f"{snapshot.name} belongs to another cluster: remove it")
        except Damaged as error:
            self.discard_damaged(stored, error)
        else:
            self.certified.append(CertifiedSnapshot(stored.name, snapshot, trailer.certificate))
