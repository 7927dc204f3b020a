"""One consistent state of a store that is being written to, and a file that appears whole.

A scan's pages come from different moments. But a watch that began before it has every key that has
changed since, and the scan is right about all the others.
"""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fides_bft import kv, limits
from fides_bft.errors import ConfigError, FellBehind, FidesError
from fides_bft.kv.import_export import formats
from fides_bft.kv.import_export.rows import Names, Show, batches
from fides_bft.kv.import_export.spool import Spool
from fides_bft.storage.disk import sync_path

_LINES_PER_REPORT = 256
_SCANNED = 0
"""The place of a scanned pair in the spool: before every change."""


def capture(db: kv.Client, prefix: bytes, spool: Spool, show: Show) -> int:
    """Fill the spool with the state at one position, which is returned."""
    watch = db.watch(prefix)

    def catch_up(through: int, cut: float = math.inf) -> None:
        while watch.position < through:
            spool.put((c.key, c.value, c.position) for c in watch.poll() if c.position <= cut)

    try:
        for page in batches(db.scan(prefix), limits.SCAN_PAGE_KEYS, limits.SCAN_PAGE_BYTES):
            spool.put((key, value, _SCANNED) for key, value in page)
            catch_up(db.watch(prefix).position)
            show("Reading", spool.count(), None)
        # A poll can end inside an atomic write, but a new watch begins between two.
        end = db.watch(prefix).position
        catch_up(end, cut=end)
    except FellBehind:
        raise FidesError(
            "the store changes faster than an export can follow: try again when it is quieter, or"
            " use `fides backup`"
        ) from None
    return end


def write(spool: Spool, file: BinaryIO, form: str, names: Names, show: Show) -> int:
    """Returns how many keys were written."""
    total, done = spool.count(), 0 if form == "jsonl" else -1  # A header is no key.
    for line in formats.write(spool, form, names):
        file.write(line)
        done += 1
        if done % _LINES_PER_REPORT == 0:
            show("Writing", done, total)
    file.flush()
    return done


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """It appears whole or not at all, and never in place of another."""
    _check_absent(path)
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".fides-export-") as folder:
            draft = Path(folder) / "draft"
            with draft.open("wb") as file:
                yield file
            sync_path(draft)
            try:
                path.hardlink_to(draft)  # Unlike renaming, this fails if the name is taken by now.
            except OSError:
                _check_absent(path)
                draft.rename(path)  # Not every file system has links.
        sync_path(path.parent)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {(error.strerror or '').lower()}") from None


def _check_absent(path: Path) -> None:
    if os.path.lexists(path):
        raise ConfigError(f"{path} exists already: remove it, or choose another name")
