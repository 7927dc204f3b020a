"""The folder of a durable application's files. It may be a link or a mount, so it stays in place.

It is emptied file by file. A mark beside it says that this is under way, so that a crash cannot
leave half a store that opens.
"""

import re
import shutil
from pathlib import Path

from fides_bft.errors import ConfigError
from fides_bft.storage import folders
from fides_bft.storage.disk import sync_path

_CLAIM = ".fides-store"
"""In a folder that is elsewhere, and so could have been meant for other things too."""
_ROCKSDB_MARK = "rocksdict-config.json"
_ROCKSDB_FILES = re.compile(
    r"\d+\.(sst|log|dbtmp)|(MANIFEST|OPTIONS)-\d+(\.dbtmp)?|LOG(\.old\.\d+)?"
    r"|CURRENT|IDENTITY|LOCK|rocksdict-config\.json"
)


class StoreFolder:
    def __init__(self, path: Path, is_rocksdb: bool) -> None:
        """Only of the built-in store do we know which files are its own."""
        self.path = path
        self._is_rocksdb = is_rocksdb
        self._mark = path.with_suffix(".emptying")

    def may_open(self) -> bool:
        return self.path.exists() and not self._mark.exists()

    def contents(self) -> list[Path]:
        found = folders.contents(self.path) if self.path.is_dir() else []
        return [path for path in found if path.name != _CLAIM]

    def claim(self) -> None:
        if self._is_elsewhere() and not (self.path / _CLAIM).exists():
            (self.path / _CLAIM).touch()
            sync_path(self.path)

    def check_before_opening(self, found: list[Path]) -> None:
        """RocksDB would overwrite or delete any file that is named like one of its own."""
        if self._is_rocksdb and self.path / _ROCKSDB_MARK not in found:
            self.check_ours(found, is_damaged=False)

    def check_ours(self, found: list[Path], is_damaged: bool) -> None:
        """`found` is what it held before an application failed to load any state from it."""
        is_known = (self.path / _CLAIM).exists() or (self._is_rocksdb and is_damaged)
        if found and self._is_elsewhere() and not is_known:
            if not self._is_rocksdb:  # RocksDB may have moved what it found into new files.
                folders.remove(path for path in self.contents() if path not in found)
            raise ConfigError(
                f"{self.path} leads to a folder that holds {found[0].name} and no state, and"
                " Fides would empty it: give it a folder of its own, or empty that one"
            )

    def empty(self) -> None:
        self._mark.mkdir(exist_ok=True)
        sync_path(self._mark.parent)
        if self.path.is_file():
            self.path.unlink()
        self.path.mkdir(exist_ok=True)
        self.claim()
        folders.remove(filter(self._may_remove, self.contents()))
        sync_path(self.path)
        # Release 0.1.0 emptied it by renaming, and could leave that behind.
        discarded = self.path.with_suffix(".discarded")
        discarded.unlink() if discarded.is_symlink() else shutil.rmtree(discarded, True)
        self._mark.rmdir()
        sync_path(self._mark.parent)

    def _may_remove(self, path: Path) -> bool:
        is_shared = self._is_rocksdb and self._is_elsewhere()
        return not is_shared or bool(_ROCKSDB_FILES.fullmatch(path.name))

    def _is_elsewhere(self) -> bool:
        return self.path.is_symlink() or self.path.is_mount()
