"""Sparing an old snapshot that someone is still downloading.

Backups can make checkpoints follow each other faster than a slow reader takes one, and it would
start again for ever. So one snapshot more than usual is kept while it is read, and for a while the
log that follows it. A faulty member can hold that place, and then readers have the usual time.
"""

from collections.abc import Sequence

from fides_bft import limits


class Readers:
    def __init__(self) -> None:
        self._read_s: dict[int, float] = {}
        """By position: when a block of each snapshot was last served."""

    def served(self, position: int, now_s: float) -> None:
        """Even the last block counts, since its reader needs the log that follows."""
        self._read_s[position] = now_s

    def spared(self, positions: Sequence[int], now_s: float) -> int | None:
        """Given those that are held, oldest first: the one to keep besides the newest."""
        self._read_s = {
            position: read_s
            for position, read_s in self._read_s.items()
            if position in positions and now_s - read_s < limits.SNAPSHOT_READ_S
        }
        return next((p for p in positions[: -limits.SNAPSHOTS] if p in self._read_s), None)
