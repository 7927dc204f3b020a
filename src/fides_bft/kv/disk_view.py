"""The store on RocksDB as of one moment, for queries that go on while it changes."""

import heapq
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cached_property

import rocksdict

from fides_bft.kv.history import History
from fides_bft.kv.reading import Pair


class DiskView:
    def __init__(
        self,
        db: rocksdict.Rdict,
        space: bytes,
        unsaved: dict[bytes, bytes | None],
        history: History,
        failure: Callable[[Exception], OSError],
    ) -> None:
        """`unsaved` is what RocksDB has yet to be told, with None for a deleted key."""
        self.history = history
        # rocksdict's iterators over a snapshot show later writes. Any iterator is a snapshot too.
        self._snapshot, self._cursor = db.snapshot(), db.iter()
        self._space = space
        self._unsaved = unsaved
        self._failure = failure

    def get(self, key: bytes) -> bytes | None:
        if key in self._unsaved:
            return self._unsaved[key]
        try:
            stored: bytes = self._snapshot[self._space + key]
        except Exception as error:
            if str(error) == "key not found":  # It has no other way to say so.
                return None
            raise self._failure(error) from error
        return stored

    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        """There is one cursor, so this ends the last call's iterator."""
        pairs = self._unsaved_pairs
        newer = map(pairs.__getitem__, range(bisect_left(pairs, (start,)), len(pairs)))
        return heapq.merge(self._stored(start), newer)

    @cached_property
    def _unsaved_pairs(self) -> list[Pair]:
        return sorted((key, value) for key, value in self._unsaved.items() if value is not None)

    def _stored(self, start: bytes) -> Iterator[Pair]:
        cursor = self._cursor
        try:
            cursor.seek(self._space + start)
            while cursor.valid() and (stored := cursor.key()).startswith(self._space):
                if (key := stored[len(self._space) :]) not in self._unsaved:
                    yield key, cursor.value()
                cursor.next()
            cursor.status()
        except Exception as error:
            raise self._failure(error) from error
