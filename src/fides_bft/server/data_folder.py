"""What a replica's data folder holds, from the file system's metadata alone.

These figures are only shown. So one that cannot be had is None, and never stops the replica.
"""

import math
import os
import stat
import time
from contextlib import suppress
from pathlib import Path

from fides_bft import limits
from fides_bft.storage.snapshot_store import snapshot_name
from fides_bft.wire.messages import Storage

_BLOCK_BYTES = 512
"""The unit of `st_blocks`, whatever the file system's own."""


class DataFolder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._measured_s = -math.inf
        self._checkpoint = 0
        self._snapshot: os.stat_result | None = None
        self._disk_bytes: int | None = None

    def storage(self, checkpoint: int) -> Storage:
        """`checkpoint` is the commit of the latest certified one, or 0."""
        if checkpoint != self._checkpoint or time.monotonic() - self._measured_s > limits.MEASURE_S:
            self._checkpoint, self._snapshot = checkpoint, None
            with suppress(OSError):
                self._snapshot = (self._path / snapshot_name(checkpoint)).stat()
            self._disk_bytes = _disk_bytes(self._path)
            self._measured_s = time.monotonic()
        if self._snapshot is None:
            return Storage(checkpoint, None, None, self._disk_bytes)
        # No record dates a checkpoint, but its file's time outlasts a restart.
        age_s = max(0, int(time.time() - self._snapshot.st_mtime))
        return Storage(checkpoint, age_s, self._snapshot.st_size, self._disk_bytes)


def _disk_bytes(folder: Path) -> int | None:
    """As `du -L` counts, since any part may be a link to another disk."""
    blocks: dict[tuple[int, int], int] = {}
    paths = [str(folder)]
    for path in paths:
        try:
            found = os.stat(path)  # noqa: PTH116 - making a Path costs as much again
            is_new = (found.st_dev, found.st_ino) not in blocks
            blocks[found.st_dev, found.st_ino] = found.st_blocks
            if is_new and stat.S_ISDIR(found.st_mode):
                with os.scandir(path) as entries:
                    for entry in entries:
                        if len(paths) >= limits.MEASURED_FILES:
                            return None
                        paths.append(entry.path)
        except (FileNotFoundError, PermissionError):
            continue  # The store's own threads delete files, and a mount has its lost+found.
        except OSError:
            return None
    return sum(blocks.values()) * _BLOCK_BYTES if blocks else None
