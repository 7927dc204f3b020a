"""Any number of pairs, one for each key and in key order, in bounded memory."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Self

from fides_bft import limits
from fides_bft.errors import FidesError
from fides_bft.kv.import_export.rows import Pair

_SCHEMA = f"""
    PRAGMA temp_store = FILE;
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -{limits.SPOOL_CACHE_BYTES // limits.KIB};
    CREATE TABLE pairs (key BLOB NOT NULL UNIQUE, place INTEGER, replaced INTEGER, value BLOB);
    CREATE INDEX repeats ON pairs (place) WHERE replaced IS NOT NULL;
"""
_PUT = """
    INSERT INTO pairs (key, value, place) VALUES (?, ?, ?) ON CONFLICT (key)
    DO UPDATE SET value = excluded.value, place = excluded.place, replaced = place
    WHERE excluded.place > place
"""


class Spool:
    def __init__(self) -> None:
        # With no name, SQLite makes a private file and unlinks it at once: no crash leaves it.
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._db.close()
        if isinstance(error, sqlite3.OperationalError):
            raise FidesError(
                f"cannot keep the pairs in a temporary file ({error}): set TMPDIR to a folder"
                " with room for them"
            ) from None

    def put(self, entries: Iterable[tuple[bytes, bytes | None, int]]) -> int:
        """Each is a key, its value or None to hide it, and its place: a line or a position.

        A key keeps the value from its latest place. Returns how many entries took effect.
        """
        return self._db.executemany(_PUT, entries).rowcount

    def clear(self) -> None:
        self._db.execute("DELETE FROM pairs")

    def __iter__(self) -> Iterator[Pair]:
        return self._db.execute("SELECT key, value FROM pairs WHERE value NOT NULL ORDER BY key")

    def count(self) -> int:
        """How many keys there are, hidden ones included."""
        return int(self._db.execute("SELECT max(rowid) FROM pairs").fetchone()[0] or 0)

    def repeat(self) -> tuple[bytes, int, int] | None:
        """A key that was put more than once, with its last two places."""
        query = "SELECT key, replaced, place FROM pairs WHERE replaced IS NOT NULL ORDER BY place"
        found: tuple[bytes, int, int] | None = self._db.execute(query + " LIMIT 1").fetchone()
        return found
