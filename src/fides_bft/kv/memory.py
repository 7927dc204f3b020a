"""The store in memory. A restart rebuilds it from the last snapshot and the log."""

import heapq
import weakref
from collections.abc import Iterable, Iterator
from itertools import dropwhile, groupby, islice
from operator import itemgetter
from typing import NamedTuple

from sortedcontainers import SortedDict, SortedList

from fides_bft.kv.machine import KeyValue, Pair
from fides_bft.kv.reading import View


class MemoryKeyValue(KeyValue):
    def __init__(self) -> None:
        super().__init__()
        self._pairs: dict[bytes, bytes] = {}
        # Writes do not pay for order. A dict keeps new keys at its end, where a scan finds them.
        self._index: SortedList[bytes] = SortedList()
        self._undo_logs: list[_UndoLog] = []

    def get(self, key: bytes) -> bytes | None:
        return self._pairs.get(key)

    def put(self, pairs: dict[bytes, bytes]) -> None:
        if self._undo_logs:
            self._preserve(pairs)
        self._pairs.update(pairs)

    def delete(self, key: bytes) -> None:
        if self._undo_logs:
            self._preserve([key])
        if self._pairs.pop(key, None) is not None:
            self._index.discard(key)

    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        self._index.update(islice(reversed(self._pairs), len(self._pairs) - len(self._index)))
        return ((key, self._pairs[key]) for key in self._index.irange(minimum=start))

    def frozen_pairs(self) -> Iterator[Pair]:
        # In order of insertion, which the log decides and a restore reproduces.
        return zip(list(self._pairs), list(self._pairs.values()), strict=True)

    def frozen_view(self) -> tuple[View, int]:
        self._preserve(())
        view = _FrozenView(self, self._undo_logs)
        self._undo_logs.append(_UndoLog(weakref.ref(view), view.before))
        return view, 0

    def _preserve(self, keys: Iterable[bytes]) -> None:
        """Only the newest log grows, so a write costs the same however many views there are."""
        kept: list[_UndoLog] = []
        for log in self._undo_logs:
            if log.view():
                kept.append(log)
            elif kept:  # The view before it still needs what it holds.
                for key, value in log.before.items():
                    kept[-1].before.setdefault(key, value)
        self._undo_logs[:] = kept
        for key in keys if kept else ():
            kept[-1].before.setdefault(key, self._pairs.get(key))


class _UndoLog(NamedTuple):
    view: "weakref.ref[_FrozenView]"
    before: "SortedDict[bytes, bytes | None]"
    """What each key held, of those that changed between this view and the next."""


class _FrozenView:
    """The live store, under the undo logs from its own on."""

    def __init__(self, live: MemoryKeyValue, logs: list[_UndoLog]) -> None:
        self.history = live.history.frozen()
        self.before: SortedDict[bytes, bytes | None] = SortedDict()
        self._live = live
        self._logs = logs

    def get(self, key: bytes) -> bytes | None:
        for log in self._undoing():
            if key in log.before:
                return log.before[key]
        return self._live.get(key)

    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        def undone(log: _UndoLog) -> Iterator[tuple[bytes, bytes | None]]:
            return ((key, log.before[key]) for key in log.before.irange(minimum=start))

        # Of equal keys the merge gives the earliest log's first.
        sources = *map(undone, self._undoing()), self._live.pairs_from(start)
        for key, alike in groupby(heapq.merge(*sources, key=itemgetter(0)), itemgetter(0)):
            if (value := next(alike)[1]) is not None:
                yield key, value

    def _undoing(self) -> Iterator[_UndoLog]:
        return dropwhile(lambda log: log.before is not self.before, self._logs)
