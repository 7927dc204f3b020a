"""A disk that keeps only what it has promised to keep."""

import errno
import itertools
import os
from collections.abc import Callable

from fides_bft.sim.world import World
from fides_bft.storage.disk import File, Stat, failure

_SECTOR_BYTES = 512

_MARKS = {errno.ENOSPC: "full disk", errno.EIO: "failed sync", errno.ENOENT: "deleted file missed"}

_Change = tuple[int, bytes | None]
"""A write at an offset, or with None a truncation to it."""


def _apply(content: bytearray, change: _Change) -> None:
    offset, data = change
    content.extend(bytes(max(0, offset - len(content))))
    content[offset : None if data is None else offset + len(data)] = data or b""


class SimFile:
    def __init__(self, disk: "SimDisk", name: str) -> None:
        self._disk = disk
        self._name = name
        self.inode = 0, next(disk.inodes)
        self.cached = bytearray()
        self.durable = bytearray()
        self._unsynced: list[_Change] = []

    def size(self) -> int:
        return len(self.cached)

    def read(self, offset: int, size: int) -> bytes:
        return bytes(self.cached[offset : offset + size])

    def write(self, offset: int, data: bytes) -> None:
        self._disk.step()
        if self._disk.is_full:
            self._change((offset, data[: self._disk.world.random.randint(0, len(data))]))
            raise self._disk.fail("write", self._name, errno.ENOSPC)
        self._change((offset, data))

    def truncate(self, size: int) -> None:
        self._disk.step()
        self._change((size, None))

    def sync(self) -> None:
        self._disk.step()
        changes, self._unsynced = self._unsynced, []
        if self._disk.fails_syncs:
            # As on Linux: the data is dropped, yet still reads back, and no later sync writes it.
            changes = [change for change in changes if change[1] is None]
        for change in changes:
            _apply(self.durable, change)
        if self._disk.fails_syncs:
            raise self._disk.fail("sync", self._name, errno.EIO)

    def close(self) -> None:
        pass

    def lose_power(self) -> None:
        """Each unsynced sector may or may not have been written."""
        world = self._disk.world
        kept = world.random.choice((0.0, 0.5, 1.0))
        for offset, data in self._unsynced:
            if data is None:
                if world.chance(kept):
                    _apply(self.durable, (offset, None))
                continue
            starts = range(offset - offset % _SECTOR_BYTES, offset + len(data), _SECTOR_BYTES)
            written = [start for start in starts if world.chance(kept)]
            for start in written:
                begin, end = max(start, offset), start + _SECTOR_BYTES
                _apply(self.durable, (begin, data[begin - offset : end - offset]))
            if len(written) < len(starts):
                world.marks["torn write" if written else "lost write"] += 1
        self._unsynced.clear()
        self.cached = self.durable.copy()

    def _change(self, change: _Change) -> None:
        _apply(self.cached, change)
        self._unsynced.append(change)


class SimDisk:
    def __init__(self, world: World, step: Callable[[], None] = lambda: None) -> None:
        self.world = world
        self.step = step
        """Called before each change, and may raise to crash the replica there."""
        self.is_full = self.fails_syncs = self.has_failed = False
        self.files: dict[str, SimFile] = {}
        self._listings: list[dict[str, SimFile]] = [{}]
        """The folder as last synced, and after each change since."""
        self.inodes = itertools.count()
        self._changes = 0
        self._deleted: set[str] = set()

    def names(self) -> list[str]:
        return sorted(self.files)

    def stat(self, name: str) -> Stat | None:
        if file := self.files.get(name):
            return Stat(file.inode, file.size())
        if name in self._deleted:
            self.fail("find", name, errno.ENOENT)  # The caller halts in its own words.
        return None

    def changed_ns(self) -> int:
        return self._changes

    def open(self, name: str) -> File:
        if name not in self.files:
            self.step()
            self.files[name] = SimFile(self, name)
            self._update_membership()
        return self.files[name]

    def rename(self, old: str, new: str) -> None:
        self.step()
        self.files[new] = self._take("rename", old)
        self._update_membership()

    def remove(self, name: str) -> None:
        self.step()
        self._take("remove", name)
        self._update_membership()

    def sync(self) -> None:
        self.step()
        if self.fails_syncs:
            raise self.fail("sync", "the folder", errno.EIO)
        self._listings = [dict(self.files)]

    def describe(self, name: str) -> str:
        return name

    def fail(self, verb: str, name: str, code: int) -> Exception:
        self.has_failed = True
        self.world.marks[_MARKS[code]] += 1
        return failure(verb, name, OSError(code, os.strerror(code)))

    def lose_power(self) -> None:
        self.files = self.world.random.choice(self._listings)
        self._listings = [dict(self.files)]
        for file in self.files.values():
            file.lose_power()

    def delete_all(self) -> None:
        """As `rm` does to a running replica: the files that it has open go on working. Missing one
        of them counts as a failure of the disk.
        """
        self._deleted |= self.files.keys()
        self.files, self._listings = {}, []
        self._update_membership()

    def copy(self) -> dict[str, bytes]:
        return {name: bytes(file.cached) for name, file in self.files.items()}

    def replace_with(self, copy: dict[str, bytes]) -> None:
        self.files = {name: SimFile(self, name) for name in copy}
        self._listings = [dict(self.files)]
        for name, file in self.files.items():
            file.cached, file.durable = bytearray(copy[name]), bytearray(copy[name])

    def _take(self, verb: str, name: str) -> SimFile:
        if name not in self.files:
            raise self.fail(verb, name, errno.ENOENT)
        return self.files.pop(name)

    def _update_membership(self) -> None:
        self._listings.append(dict(self.files))
        self._changes += 1
