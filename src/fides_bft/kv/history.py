"""The store's latest changes, for watchers.

It is part of the replicated state. So every replica gives a watcher the same answer, and a watch
resumes across restarts, state transfers and backups. Writes are kept as they came, in segments
whose ends the writes alone decide; they are decoded only when someone asks.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import msgspec

from fides_bft import limits
from fides_bft.application import Context
from fides_bft.kv.commands import Change, Changes, Follow, Put, encode

# These decide results and snapshots, like the limits that replicas agree on.
_ENTRY_BYTES = 8  # What an entry adds to a segment besides its write.
_CHANGE_BYTES = 24  # Likewise for a change in an answer.
_SEARCH_STEPS = 128  # What finding its place in a segment costs a search.
_STEP_BYTES = 256  # Looking through this much costs as much as decoding one key.


class Segment(msgspec.Struct, gc=False):
    after: int
    """The position of the last change before it."""
    counts: list[int]
    """How many keys each write changed."""
    writes: list[bytes]
    """Each is encoded like a `Put`, with None for a deleted key."""


_SEGMENT = msgspec.msgpack.Decoder(Segment)
_WRITE = msgspec.msgpack.Decoder(tuple[int, dict[bytes, bytes | None]])


class History:
    def __init__(self) -> None:
        self.position = 0
        self._sealed: dict[int, bytes] = {}
        """Encoded segments, oldest first, by their `after`."""
        self._sealed_bytes = self._open_bytes = 0
        self._open = Segment(0, [], [])
        self._commit = 0
        self._spent_steps: Counter[str] = Counter()
        """By each client in that commit. Commits are executed whole, so it needs no saving."""

    def record(self, write: bytes, count: int) -> None:
        """Note an encoded `Put` of `count` keys."""
        if count:
            self.position += count
            self._open.counts.append(count)
            self._open.writes.append(write)
            self._open_bytes += len(write) + _ENTRY_BYTES
            if self._open_bytes >= limits.HISTORY_SEGMENT_BYTES:
                self._seal()

    def record_changes(self, changes: dict[bytes, bytes | None]) -> None:
        self.record(encode((Put.__struct_config__.tag, changes)), len(changes))

    def segments(self) -> dict[int, bytes]:
        """All of it, encoded and oldest first. Only the last segment can still change."""
        return self._sealed | ({self._open.after: encode(self._open)} if self._open.writes else {})

    def load(self, encoded: bytes) -> None:
        """Take the next of the segments that `segments` gave."""
        segment = _SEGMENT.decode(encoded)
        self.position = self._open.after = segment.after
        for write, count in zip(segment.writes, segment.counts, strict=True):
            self.record(write, count)

    def follow(self, follow: Follow, context: Context) -> Changes:
        """Within what its client has left of this commit's steps."""
        if context.position != self._commit:
            self._commit = context.position
            self._spent_steps.clear()
        answer, steps = self.search(follow, context, self._spent_steps[context.client])
        self._spent_steps[context.client] += steps
        return answer

    def search(self, follow: Follow, context: Context, spent_steps: int) -> tuple[Changes, int]:
        """Also returns the steps that it took."""
        earliest = next(iter(self._sealed), self._open.after)
        after = self.position if follow.after is None else follow.after
        answer = Changes([], after, earliest, self.position, context.position)
        is_due = spent_steps < limits.HISTORY_COMMIT_STEPS and earliest <= after < self.position
        return answer, self._fill(answer, follow.prefix) if is_due else 0

    def frozen(self) -> "History":
        """A copy to search, whatever is recorded here meanwhile."""
        copy, segment = History(), self._open
        copy.position, copy._sealed = self.position, self._sealed.copy()
        copy._open = Segment(segment.after, segment.counts.copy(), segment.writes.copy())
        return copy

    def _seal(self) -> None:
        self._sealed[self._open.after] = encoded = encode(self._open)
        self._sealed_bytes += len(encoded)
        self._open, self._open_bytes = Segment(self.position, [], []), 0
        while self._sealed_bytes > limits.HISTORY_BYTES:
            self._sealed_bytes -= len(self._sealed.pop(next(iter(self._sealed))))

    def _fill(self, answer: Changes, prefix: bytes) -> int:
        """Go on from `answer.through`, until it is full or has cost enough. Returns its steps."""
        room_bytes, effort_bytes = limits.SCAN_PAGE_BYTES, limits.HISTORY_SEARCH_BYTES
        steps = _SEARCH_STEPS
        for last, count, write in self._writes_after(answer.through):
            if effort_bytes <= 0:
                break
            effort_bytes -= len(write) + _ENTRY_BYTES
            steps += 1 + len(write) // _STEP_BYTES
            if prefix in write:  # Else no key can match, and it need not be decoded.
                steps += count
                pairs = _WRITE.decode(write)[1].items()
                unseen = islice(pairs, count - (last - answer.through), None)
                for position, (key, value) in enumerate(unseen, answer.through + 1):
                    if key.startswith(prefix):
                        answer.changes.append(Change(key, value, position))
                        room_bytes -= len(key) + len(value or b"") + _CHANGE_BYTES
                        if room_bytes <= 0:
                            answer.through = position
                            return steps
            answer.through = last
        return steps

    def _writes_after(self, after: int) -> Iterator[tuple[int, int, bytes]]:
        """Each write with a later change: the position of its last one, their count, and itself."""
        starts = [*self._sealed, self._open.after]
        for start in starts[bisect_right(starts, after) - 1 :]:
            segment = _SEGMENT.decode(self._sealed[start]) if start in self._sealed else self._open
            last = start
            for count, write in zip(segment.counts, segment.writes, strict=True):
                last += count
                if last > after:
                    yield last, count, write
