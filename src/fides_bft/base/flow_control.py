"""Flow control for taking a lot of data from peers, any of which may lie, dawdle or stop.

One peer at a time is the *source*, so nothing crosses a link twice. Its *window* is how many
requests it may have in flight: about what it answers in half a second. That fills a long link, and
whatever else the peer sends waits no longer than that behind the data.

Nothing tells a peer that dawdles from a slow link, except trying another. So peers take *turns*,
and one that was k times slower than the fastest sits out k-1 times as long as its turn took.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from fides_bft import limits

Peer = TypeVar("Peer", bound=Hashable)


@dataclass(slots=True)
class _Record:
    asked_s: deque[float] = field(default_factory=deque)
    """When each request in flight was sent."""
    answered_s: deque[float] = field(default_factory=lambda: deque(maxlen=limits.WINDOW_REQUESTS))
    window: int = 2
    latency_s: float | None = None
    rest_s: float = 0.0
    rested_s: float = -math.inf
    ended_s: float = -math.inf
    length_s: float = 0.0
    rate_bytes_s: float = 0.0
    """These three describe its last turn."""


class Flow(Generic[Peer]):
    def __init__(self, serves_pages: Callable[[Peer], bool]) -> None:
        """A peer that does not queue requests answers only the latest, so its window is one."""
        self._serves_pages = serves_pages
        self._records: defaultdict[Peer, _Record] = defaultdict(_Record)
        self.source: Peer | None = None
        self._began_s = 0.0
        self._gained_bytes = 0
        self._drained_s = math.inf
        """Once another's turn is due: how long the source has to answer what is in flight."""
        self._latency_s = 0.0
        self._wake_s = math.inf

    @property
    def deadline_s(self) -> float:
        return self._wake_s if self.source is None else self._overdue_s(self.source)

    @property
    def room(self) -> int:
        """How many more requests the source may be sent now."""
        if self.source is None or self._drained_s < math.inf:
            return 0
        record = self._records[self.source]
        window = record.window if self._serves_pages(self.source) else 1
        return max(0, window - len(record.asked_s))

    def in_flight(self, peer: Peer) -> int:
        return len(self._records[peer].asked_s)

    def choose(self, able: Sequence[Peer], now_s: float) -> Peer | None:
        """The source from now on, given the peers that say they have what we need."""
        if self.source is not None:
            if self.source not in able:
                self._end_turn(now_s)
            elif now_s >= self._overdue_s(self.source):
                self.failed(self.source, now_s)
            else:
                self._give_way(self.source, able, now_s)
        if self.source is None:
            self._wake_s = min((self._records[peer].rested_s for peer in able), default=math.inf)
            if rested := self._rested(able, now_s):
                self.source = min(rested, key=self._due_s(able).__getitem__)
                self._records[self.source].asked_s.clear()  # Those of its last turn are lost.
                self._began_s = now_s
        return self.source

    def asked(self, now_s: float) -> None:
        if self.source is not None:
            self._records[self.source].asked_s.append(now_s)

    def answered(self, peer: Peer, gained_bytes: int, now_s: float) -> None:
        """Its oldest request. Only what we lacked, and have checked, counts as gained."""
        record = self._records[peer]
        if not record.asked_s:
            return
        latency_s = now_s - record.asked_s.popleft()
        if not gained_bytes:
            return
        record.latency_s = self._latency_s = latency_s
        record.rest_s = 0.0
        record.answered_s.append(now_s)
        recent = sum(now_s - at_s <= limits.WINDOW_SPAN_S for at_s in record.answered_s)
        record.window = min(
            2 * recent, limits.WINDOW_REQUESTS, max(2, limits.WINDOW_BYTES // gained_bytes)
        )
        if peer == self.source:
            self._gained_bytes += gained_bytes

    def finished(self, peer: Peer, now_s: float) -> None:
        """It has no more to give, and will not answer the rest."""
        self._records[peer].asked_s.clear()
        if peer == self.source:
            self._end_turn(now_s)

    def failed(self, peer: Peer, now_s: float) -> None:
        record = self._records[peer]
        record.rest_s = min(max(limits.SOURCE_REST_S, 2 * record.rest_s), limits.SOURCE_REST_MAX_S)
        record.rested_s, record.window = now_s + record.rest_s, 1
        if peer == self.source:
            self._end_turn(now_s)

    def _give_way(self, source: Peer, able: Sequence[Peer], now_s: float) -> None:
        """End or prolong the turn of a source that is still answering."""
        due_s = self._due_s(able)
        is_awaited = any(due_s[p] <= now_s for p in self._rested(able, now_s) if p != source)
        if self._drained_s == math.inf:
            if is_awaited and due_s[source] > now_s:
                self._end_turn(now_s)  # It was the source only for want of another.
            elif now_s >= self._began_s + limits.TURN_S:
                if is_awaited:
                    self._drained_s = now_s + limits.SOURCE_PATIENCE_S  # It cannot stretch that.
                else:
                    self._end_turn(now_s)
                    self.source, self._began_s = source, now_s
        if self._drained_s < math.inf and not self.in_flight(source):
            self._end_turn(now_s)

    def _end_turn(self, now_s: float) -> None:
        if self.source is not None:
            record = self._records[self.source]
            length_s = now_s - self._began_s
            # A short turn replaces only a part of the record, or it would wipe a bad one.
            kept_s = record.length_s * max(0.0, 1 - length_s / limits.TURN_S)
            gained_bytes = self._gained_bytes + kept_s * record.rate_bytes_s
            record.ended_s, record.length_s = now_s, length_s + kept_s
            record.rate_bytes_s = gained_bytes / record.length_s if record.length_s else 0.0
        self.source, self._gained_bytes = None, 0
        self._drained_s = self._wake_s = math.inf

    def _rested(self, able: Sequence[Peer], now_s: float) -> list[Peer]:
        return [peer for peer in able if self._records[peer].rested_s <= now_s]

    def _due_s(self, able: Sequence[Peer]) -> dict[Peer, float]:
        """When each has sat out for long enough."""
        records = {peer: self._records[peer] for peer in able}
        best = max(record.rate_bytes_s for record in records.values())

        def shares(rate: float) -> float:
            return best / rate if rate * limits.TURN_SHARES > best else limits.TURN_SHARES

        return {
            peer: record.ended_s + record.length_s * (shares(record.rate_bytes_s) - 1)
            for peer, record in records.items()
        }

    def _patience_s(self, peer: Peer) -> float:
        latency_s = self._records[peer].latency_s or self._latency_s
        return min(max(limits.SOURCE_PATIENCE_S, 3 * latency_s), limits.SOURCE_PATIENCE_MAX_S)

    def _overdue_s(self, source: Peer) -> float:
        asked_s = self._records[source].asked_s
        return min(self._drained_s, asked_s[0] + self._patience_s(source) if asked_s else math.inf)
