"""One consistent state of a store that is being written to, and a file that appears whole.

A scan's pages come from different moments. But a watch that began before it has every key that has
changed since, and the scan is right about all the others.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fides_bft import kv, limits
from fides_bft.errors import FellBehind, FidesError
from fides_bft.kv.import_export import formats
from fides_bft.kv.import_export.rows import Names, Show, batches
from fides_bft.kv.import_export.spool import Spool
from fides_bft.storage import whole_file

_LINES_PER_REPORT = 256
_SAMPLE_S = 1.0
_SCANNED = 0
"""The place of a scanned pair in the spool: before every change."""


def capture(db: kv.Client, prefix: bytes, spool: Spool, show: Show) -> int:
    """Fill the spool with the state at one position, which is returned."""
    for tries_left in reversed(range(limits.EXPORT_TRIES)):
        pace = _Pace(db)
        with suppress(FellBehind):  # As beside an import, which will end.
            return _capture(db, prefix, spool, show)
        if tries_left:
            too_fast = pace.measure()
            show("Waiting to start again, since the store changes too fast", 0, None)
            spool.clear()
            give_up_s = time.monotonic() + limits.EXPORT_PATIENCE_S
            while pace.measure(_SAMPLE_S) > too_fast / 4 and time.monotonic() < give_up_s:
                pass
    raise FidesError(
        "the store changes faster than an export can follow: try again when it is quieter, or"
        " use `fides backup`"
    )


class _Pace:
    def __init__(self, db: kv.Client) -> None:
        self._db = db
        self._position, self._at_s = db.watch(b"").position, time.monotonic()

    def measure(self, after_s: float = 0.0) -> float:
        """Changes a second, since the last time."""
        time.sleep(after_s)
        position, at_s = self._position, self._at_s
        self._position, self._at_s = self._db.watch(b"").position, time.monotonic()
        return (self._position - position) / (self._at_s - at_s)


def _capture(db: kv.Client, prefix: bytes, spool: Spool, show: Show) -> int:
    watch = db.watch(prefix)

    def catch_up(through: int, cut: float = math.inf) -> None:
        while watch.position < through:
            spool.put((c.key, c.value, c.position) for c in watch.poll() if c.position <= cut)

    for page in batches(db.scan(prefix), limits.SCAN_PAGE_KEYS, limits.SCAN_PAGE_BYTES):
        spool.put((key, value, _SCANNED) for key, value in page)
        catch_up(db.watch(prefix).position)
        show("Reading", spool.count(), None)
    # A poll can end inside an atomic write, but a new watch begins between two.
    end = db.watch(prefix).position
    catch_up(end, cut=end)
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
    with whole_file.creating(path) as draft, draft.open("wb") as file:
        yield file
