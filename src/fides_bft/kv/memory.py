"""The store in memory. A restart rebuilds it from the last snapshot and the log."""

from collections.abc import Iterator
from itertools import islice

from sortedcontainers import SortedList

from fides_bft.kv.machine import KeyValue, Pair


class MemoryKeyValue(KeyValue):
    def __init__(self) -> None:
        super().__init__()
        self._pairs: dict[bytes, bytes] = {}
        # Writes do not pay for order. A dict keeps new keys at its end, where a scan finds them.
        self._index: SortedList[bytes] = SortedList()

    def get(self, key: bytes) -> bytes | None:
        return self._pairs.get(key)

    def put(self, pairs: dict[bytes, bytes]) -> None:
        self._pairs.update(pairs)

    def delete(self, key: bytes) -> None:
        if self._pairs.pop(key, None) is not None:
            self._index.discard(key)

    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        self._index.update(islice(reversed(self._pairs), len(self._pairs) - len(self._index)))
        return ((key, self._pairs[key]) for key in self._index.irange(minimum=start))

    def frozen_pairs(self) -> Iterator[Pair]:
        # In order of insertion, which the log decides and a restore reproduces.
        return zip(list(self._pairs), list(self._pairs.values()), strict=True)
