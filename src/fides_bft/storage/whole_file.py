"""Writing a file that appears whole or not at all, and is on the disk once it has appeared.

The draft is made in a hidden folder beside its place, which its writer keeps locked. So the next
writer there can tell, and clear away, what a killed one left.
"""

import errno
import fcntl
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fides_bft.errors import ConfigError
from fides_bft.storage.disk import sync_path


@contextmanager
def creating(path: Path) -> Iterator[Path]:
    """Yields the draft's path, beside which other files may be kept. It replaces nothing."""
    _check_absent(path)
    with _drafting(path) as draft:
        yield draft
        sync_path(draft)
        try:
            path.hardlink_to(draft)  # Unlike renaming, this fails if the name is taken by now.
        except OSError:
            _check_absent(path)
            draft.rename(path)  # Not every file system has links.


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the draft's path. A link is replaced, and not followed."""
    with _drafting(path) as draft:
        yield draft
        sync_path(draft)
        try:
            draft.replace(path)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            # The file is a mount of its own, so writing over it is all that can be done.
            with path.open("r+b") as file:
                file.write(draft.read_bytes())
                file.truncate()
            sync_path(path)


def _check_absent(path: Path) -> None:
    if os.path.lexists(path):
        raise ConfigError(f"{path} exists already: remove it, or choose another name")


@contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    try:
        with _scratch(path.parent) as folder:
            yield folder / "draft"
        sync_path(path.parent)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {(error.strerror or '').lower()}") from None


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    prefix = f".fides-draft-{socket.gethostname()}-"  # Other machines may not see our locks.
    for stale in parent.glob(f"{prefix}*"):
        with suppress(OSError), _held(stale) as is_ours:
            if is_ours:
                shutil.rmtree(stale)
    while True:  # Until it is locked, another writer may take a new one for stale.
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
        with _held(folder, or_unlockable=True) as is_ours:
            if is_ours:
                try:
                    yield folder
                finally:
                    shutil.rmtree(folder, ignore_errors=True)
                return


@contextmanager
def _held(folder: Path, or_unlockable: bool = False) -> Iterator[bool]:
    """Whether the folder is there and we have its lock."""
    descriptor = None
    try:
        try:
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = folder.exists()
        except (BlockingIOError, FileNotFoundError):
            is_ours = False
        except OSError:
            is_ours = or_unlockable
        yield is_ours
    finally:
        if descriptor is not None:
            os.close(descriptor)
