"""A flat folder of files. A failure of any operation stops the replica: after a failed write or
sync there is no knowing what the disk holds, and only a restart finds out.
"""

import errno
import os
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from fides_bft.errors import Halt

T = TypeVar("T")

_REMOVED = b"Fides no longer needs this file, but cannot remove a mount point.\n"


class Stat(NamedTuple):
    inode: tuple[int, int]
    """Its device and its number there, which tell a file from a copy."""
    size_bytes: int


class File(Protocol):
    def size(self) -> int: ...
    def read(self, offset: int, size: int) -> bytes: ...
    def write(self, offset: int, data: bytes) -> None: ...
    def truncate(self, size: int) -> None: ...
    def sync(self) -> None: ...
    def close(self) -> None: ...


class Disk(Protocol):
    def names(self) -> list[str]: ...
    def stat(self, name: str) -> Stat | None:
        """What a new process would find under this name, if anything."""

    def changed_ns(self) -> int:
        """When the list of names last changed, by a clock that may be coarse."""

    def open(self, name: str) -> File:
        """Open a file, making it if need be."""

    def rename(self, old: str, new: str) -> None: ...
    def remove(self, name: str) -> None: ...
    def sync(self) -> None:
        """Make the list of names durable."""

    def describe(self, name: str) -> str:
        """What an operator calls this file."""


def failure(verb: str, what: object, error: OSError) -> Halt:
    return Halt(f"cannot {verb} {what}: {error.strerror}. Mend the disk and restart")


def _attempt(verb: str, path: Path, operation: Callable[..., T], *arguments: object) -> T:
    try:
        return operation(*arguments)
    except OSError as error:
        raise failure(verb, path, error) from error


def _look_up(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)  # noqa: PTH116 - making a Path costs as much again, at every sync
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise failure("find", path, error) from error


def sync_path(path: Path) -> None:
    """Sync a file, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sync_data(descriptor: int) -> None:
    if hasattr(os, "fdatasync"):
        os.fdatasync(descriptor)
    else:  # On macOS nothing less reaches the medium.
        import fcntl

        fcntl.fcntl(descriptor, getattr(fcntl, "F_FULLFSYNC"))  # noqa: B009


class RealFile:
    def __init__(self, path: Path, flags: int = os.O_RDWR | os.O_CREAT) -> None:
        self._path = path
        self._descriptor: int = _attempt("open", path, os.open, path, flags, 0o600)

    def size(self) -> int:
        return _attempt("read", self._path, os.fstat, self._descriptor).st_size

    def read(self, offset: int, size: int) -> bytes:
        return _attempt("read", self._path, os.pread, self._descriptor, size, offset)

    def write(self, offset: int, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            written = _attempt("write", self._path, os.pwrite, self._descriptor, rest, offset)
            rest, offset = rest[written:], offset + written

    def truncate(self, size: int) -> None:
        _attempt("truncate", self._path, os.ftruncate, self._descriptor, size)

    def sync(self) -> None:
        _attempt("sync", self._path, _sync_data, self._descriptor)

    def close(self) -> None:
        _attempt("close", self._path, os.close, self._descriptor)


def _remove(path: Path) -> None:
    """A file that is a mount of its own gives up its content instead."""
    try:
        path.unlink()
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        with closing(RealFile(path)) as file:
            file.write(0, _REMOVED)
            file.sync()
            file.truncate(len(_REMOVED))


def _is_removed(path: Path) -> bool:
    with suppress(OSError):
        if path.name.startswith(("log-", "snapshot-")) and path.is_file():
            with path.open("rb", buffering=0) as file:
                return file.read(len(_REMOVED)) == _REMOVED
    return False


class RealDisk:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # A relative path would follow the current folder, if that were moved.
        self._absolute = str(folder.absolute())

    def names(self) -> list[str]:
        names: list[str] = _attempt("list", self._folder, os.listdir, self._folder)
        return sorted(name for name in names if not _is_removed(self._folder / name))

    def stat(self, name: str) -> Stat | None:
        found = _look_up(f"{self._absolute}/{name}")
        return Stat((found.st_dev, found.st_ino), found.st_size) if found else None

    def changed_ns(self) -> int:
        found = _look_up(self._absolute)
        return found.st_ctime_ns if found else 0

    def open(self, name: str) -> File:
        return RealFile(self._folder / name)

    def rename(self, old: str, new: str) -> None:
        _attempt("rename", self._folder / old, os.replace, self._folder / old, self._folder / new)

    def remove(self, name: str) -> None:
        _attempt("remove", self._folder / name, _remove, self._folder / name)

    def sync(self) -> None:
        _attempt("sync", self._folder, sync_path, self._folder)

    def describe(self, name: str) -> str:
        return str(self._folder / name)
