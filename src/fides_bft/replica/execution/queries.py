"""Running queries from protocol version 2 on, when their results are no part of the digest.

A query is answered as of its place in the log, but replicas need not agree on when. It gets one
short slice at that place. If it needs more, and the application can freeze a view of its state, it
goes on between commits, where keys take turns. So a large read delays others by a slice at most.

Any other application's query must run at its place, and then only `fair_queue` protects the others.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from fides_bft import limits
from fides_bft.application import Context, Reader, SlicedStateMachine, StateMachine
from fides_bft.replica.execution.outcomes import Run
from fides_bft.replica.execution.shares import Shares
from fides_bft.replica.execution.stopwatch import Stopwatch
from fides_bft.wire.requests import Request, Route

Answer = Callable[[Run, bytes], None]
"""Sends an outcome."""


@dataclass(slots=True, eq=False)
class _Query:
    request: Request
    context: Context
    reader: Reader
    answer: Answer
    frozen_bytes: int = 0
    begun: tuple[Run, Iterator[bytes | None]] | None = None


class _Queue:
    """One key's. A query that has begun may hold megabytes, so only a few may have."""

    def __init__(self) -> None:
        self.turns: deque[_Query] = deque()
        self.parked: deque[_Query] = deque()
        """These need more than a slice, and will begin again."""
        self.size_bytes = self.frozen_bytes = 0

    def __iter__(self) -> Iterator[_Query]:
        return chain(self.turns, self.parked)

    @property
    def has_room(self) -> bool:
        return (
            len(self.turns) + len(self.parked) < limits.DEFERRED_QUERIES
            and self.size_bytes < limits.DEFERRED_BYTES
            and self.frozen_bytes < limits.FROZEN_BYTES
        )

    @property
    def may_begin(self) -> bool:
        return sum(query.begun is not None for query in self.turns) < limits.RUNNING_QUERIES

    def count(self, query: _Query, sign: int) -> None:
        self.size_bytes += sign * len(query.request.commands)
        self.frozen_bytes += sign * query.frozen_bytes

    def put_back(self, query: _Query) -> None:
        if query.begun and not self.may_begin:
            query.begun = None
            self.parked.append(query)
        else:
            self.turns.append(query)


class Queries:
    def __init__(self, shares: Shares, stopwatch: Stopwatch) -> None:
        self._shares = shares
        self._stopwatch = stopwatch
        self._queues: dict[bytes, _Queue] = {}
        """In the order of their turns."""
        self._spent_s: dict[bytes, float] = defaultdict(float)
        """By each key, at its queries' places in the log, since the last `step`."""
        self.is_wanted: Callable[[Route], bool] = lambda _: True
        """Whether anyone would get the answer. During a replay nobody would."""

    @property
    def has_work(self) -> bool:
        return bool(self._queues)

    def large_bytes(self, key: bytes, small_bytes: int) -> int:
        """Of this key's queries that wait, and are larger than that."""
        sizes = (len(query.request.commands) for query in self._queues.get(key, ()))
        return sum(size for size in sizes if size > small_bytes)

    def holds(self, request: Request) -> bool:
        waiting = self._queues.get(request.client, ())
        return any(query.request.signature == request.signature for query in waiting)

    def add(self, app: StateMachine, request: Request, context: Context, answer: Answer) -> None:
        """Call at its place in the log. If it gets no answer, its client signs it afresh."""
        key, spent_s = request.client, 0.0
        if not self.is_wanted(request.route):
            return
        if isinstance(app, SlicedStateMachine):
            spent_s = self._begin(_Query(request, context, app.reader(), answer))
        elif self._spent_s[key] < limits.QUERY_STEP_S:
            run = Run(has_codes=True)
            self._stopwatch.start(f"a query of client {context.client}")
            try:
                outcome = run.commands(app.query, request, context, self._cut_short)
            finally:
                spent_s = self._stopwatch.stop()
            answer(run, outcome)
        self._spent_s[key] += spent_s
        self._shares.charge(request, spent_s)

    def step(self) -> None:
        """Give the next key a slice."""
        self._spent_s.clear()
        if not self._queues:
            return
        key = next(iter(self._queues))
        queue = self._queues[key] = self._queues.pop(key)
        left_s = self._slice_s(queue.turns[0].request.route)
        while queue.turns and left_s > 0:
            query, is_done = queue.turns.popleft(), True
            if self.is_wanted(query.request.route):
                is_done, spent_s = self._advance(query, left_s)
                left_s -= spent_s
            if not is_done:
                queue.put_back(query)
                break
            queue.count(query, -1)
            if queue.parked and queue.may_begin:
                queue.turns.append(queue.parked.popleft())
        if not queue.turns:
            del self._queues[key]

    def clear(self) -> None:
        """Call before the application is closed, since a frozen view holds on to its files."""
        self._queues.clear()

    def _begin(self, query: _Query) -> float:
        """Returns the time that it took."""
        key, is_done, spent_s = query.request.client, False, 0.0
        if (left_s := self._slice_s(query.request.route) - self._spent_s[key]) > 0:
            is_done, spent_s = self._advance(query, left_s)
        if not is_done and (queue := self._queues.setdefault(key, _Queue())).has_room:
            query.frozen_bytes = query.reader.freeze()
            queue.count(query, +1)
            queue.put_back(query)
        return spent_s

    def _slice_s(self, route: Route) -> float:
        return limits.SLICE_S if self._shares.is_contended(route) else limits.LONE_SLICE_S

    def _advance(self, query: _Query, most_s: float) -> tuple[bool, float]:
        """Returns whether it is done, and the time that it took."""
        if query.begun is None:
            run = Run(has_codes=True)
            query.begun = run, run.sliced(query.reader, query.request, query.context)
        (run, slices), stopwatch = query.begun, self._stopwatch
        stopwatch.start(f"a query of client {query.context.client}")
        try:
            while (outcome := next(slices)) is None and stopwatch.elapsed_s() < most_s:
                pass
        finally:
            spent_s = stopwatch.stop()
        if outcome is None:
            return False, spent_s
        query.answer(run, outcome)  # Not before the stopwatch has stopped, since it sends.
        return True, spent_s + len(outcome) * limits.REPLY_BYTE_S

    def _cut_short(self, done: int) -> int | None:
        """To a power of four, so that replicas of about the same speed give the same answer."""
        is_late = self._stopwatch.elapsed_s() > limits.QUERY_RUN_S
        return 1 << ((done.bit_length() - 1) & ~1) if is_late else None
