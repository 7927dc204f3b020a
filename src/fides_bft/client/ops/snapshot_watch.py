"""What replicas say of the snapshots that they are making, and what a backup concludes from it.

Each conclusion takes more than f of them, so faulty ones can neither end a backup nor hold it up.
"""

from collections.abc import Collection

from fides_bft.base import codec
from fides_bft.wire.snapshot_progress import SnapshotProgress


class SnapshotWatch:
    def __init__(self) -> None:
        self._latest: dict[bytes, SnapshotProgress] = {}
        self._first: dict[bytes, int] = {}
        """What each was writing when we first heard from it."""

    def receive(self, replica: bytes, progress: SnapshotProgress) -> None:
        self._latest[replica] = progress
        self._first.setdefault(replica, progress.writing)

    def forget(self, replica: bytes) -> None:
        self._latest.pop(replica, None)

    def is_finishing_another(self, faults: int) -> bool:
        """Whether a snapshot that began before we came is still being written."""
        busy = [r for r, each in self._latest.items() if 0 < each.writing == self._first[r]]
        return len(busy) > faults

    def written_bytes(self, faults: int) -> int:
        sizes = sorted((each.size_bytes for each in self._latest.values()), reverse=True)
        return sizes[faults] if len(sizes) > faults else 0

    def is_idle_past(self, position: int, faults: int) -> bool:
        idle = [e for e in self._latest.values() if e.executed >= position and not e.writing]
        return len(idle) > faults

    def failure(self, position: int, faults: int, linked: Collection[bytes]) -> str | None:
        """Why no snapshot from this commit on can be signed, if too few are left to make one."""
        failed = {r: each.failure for r, each in self._latest.items() if each.failed >= position}
        if failed and len(linked) > faults >= len(set(linked) - failed.keys()):
            reasons = list(failed.values())
            return codec.printable(max(reasons, key=reasons.count))
        return None
