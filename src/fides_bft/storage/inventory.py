"""Noticing that a file which a restart needs has gone from under a running replica.

An open file takes writes and syncs as ever once it is deleted, moved or mounted over. So we note
which file each name stands for, and look the name up again as a restart would.
"""

from fides_bft.errors import Halt
from fides_bft.storage.disk import Disk, File, Stat

NEEDED = ("log-", "snapshot-", "epoch-", "promise", "recovery", "spent")
"""How the names begin. Snapshots stand for the log that was pruned, no log can be replayed without
its epoch, and the last three record what peers were told. The store is rebuilt from the others.
"""


def lost(path: str, how: str) -> Halt:
    return Halt(
        f"{path} was {how} while this replica ran, so a restart would not find all that it has"
        " acknowledged. Put it back if you can, and restart: peers that kept their data supply"
        " the rest"
    )


class Inventory:
    """A `Disk` that knows what it should hold. Files whose names begin with one of `needed` must
    come and go through it alone, and appear by a rename.
    """

    def __init__(self, disk: Disk, needed: tuple[str, ...] = NEEDED) -> None:
        self._disk = disk
        self._needed = needed
        self._expected: dict[str, Stat] = {}
        self._changed_ns: int | None = None
        for name in disk.names():
            self._note(name)

    def check(self, name: str) -> None:
        """Halt unless this name still leads to our file, whole."""
        if (expected := self._expected.get(name)) is None:
            return
        if (found := self._disk.stat(name)) is None:
            raise lost(self.describe(name), "deleted or moved")
        if found.inode != expected.inode:
            raise lost(self.describe(name), "replaced")
        if found.size_bytes < expected.size_bytes:
            raise lost(self.describe(name), "cut short")

    def check_all(self) -> None:
        for name in self._expected:
            self.check(name)

    def check_names(self) -> None:
        """As `check_all`, if the list of names has changed. It takes one look-up if not."""
        if (changed_ns := self._disk.changed_ns()) != self._changed_ns:
            self.check_all()
            self._changed_ns = changed_ns

    def resized(self, name: str, size_bytes: int) -> None:
        """From now on this much of the file is needed."""
        self._expected[name] = Stat(self._expected[name].inode, size_bytes)

    def names(self) -> list[str]:
        return self._disk.names()

    def stat(self, name: str) -> Stat | None:
        return self._disk.stat(name)

    def changed_ns(self) -> int:
        return self._disk.changed_ns()

    def open(self, name: str) -> File:
        self.check(name)  # Or an empty file would take a lost one's place.
        file = self._disk.open(name)
        if (before := self._expected.get(name)) and (now := self._disk.stat(name)):
            # An overlay file system copies a file when it is first opened for writing.
            self._expected[name] = Stat(now.inode, before.size_bytes)
        return file

    def rename(self, old: str, new: str) -> None:
        self._disk.rename(old, new)
        self._expected.pop(old, None)
        self._note(new)

    def remove(self, name: str) -> None:
        self._disk.remove(name)
        self._expected.pop(name, None)

    def sync(self) -> None:
        self._disk.sync()
        self.check_names()

    def describe(self, name: str) -> str:
        return self._disk.describe(name)

    def _note(self, name: str) -> None:
        if name.startswith(self._needed):
            if (found := self._disk.stat(name)) is None:
                raise lost(self.describe(name), "deleted or moved")
            self._expected[name] = found


def with_logs_checked(disk: Disk) -> Inventory:
    """The disk's own inventory if it has one, or else one of the logs on it."""
    return disk if isinstance(disk, Inventory) else Inventory(disk, ("log-",))
