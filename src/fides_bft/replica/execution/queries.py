"""Running queries from protocol version 2 on, when their results are no part of the digest.

A query is answered as of its place in the log, but replicas need not agree on when. It gets one
short slice at that place. If it needs more, and the application can freeze a view of its state, it
goes on between commits, where keys take turns. So a large read delays others by a slice at most.

Any other application's query must run at its place, and then only `fair_queue` protects the others.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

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
    slices: Iterator[bool] | None = None

    def start(self) -> Iterator[bool]:
        """Yields whether it is done."""
        run = Run(has_codes=True)
        self.reader.begin()
        for outcome in run.sliced(self.reader, self.request, self.context):
            if outcome is not None:
                self.answer(run, outcome)
            yield outcome is not None


class _Queue:
    """One key's. A query that has begun may hold megabytes, so only a few may have."""

    def __init__(self) -> None:
        self.turns: deque[_Query] = deque()
        self.parked: deque[_Query] = deque()
        """These need more than a slice, and will begin again."""
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self.turns) + len(self.parked)

    @property
    def may_begin(self) -> bool:
        return sum(query.slices is not None for query in self.turns) < limits.RUNNING_QUERIES

    def put_back(self, query: _Query) -> None:
        if query.slices and not self.may_begin:
            query.slices = None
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

    def size_bytes(self, key: bytes) -> int:
        return queue.size_bytes if (queue := self._queues.get(key)) else 0

    def holds(self, request: Request) -> bool:
        queue = self._queues.get(request.client) or _Queue()
        return any(q.request.signature == request.signature for q in (*queue.turns, *queue.parked))

    def add(self, app: StateMachine, request: Request, context: Context, answer: Answer) -> None:
        """Call at its place in the log. If it gets no answer, its client signs it afresh."""
        key = request.client
        if not self.is_wanted(request.route) or self._shares.debt_s(key) > limits.QUERY_DEBT_S:
            return
        spent_s = 0.0
        if not isinstance(app, SlicedStateMachine):
            run = Run(has_codes=True)
            self._stopwatch.start(f"a query of client {context.client}")
            try:
                outcome = run.commands(app.query, request, context, self._cut_short)
            finally:
                spent_s = self._stopwatch.stop()
            answer(run, outcome)
        else:
            query, is_done = _Query(request, context, app.reader(), answer), False
            if (left_s := self._slice_s(request.route) - self._spent_s[key]) > 0:
                is_done, spent_s = self._advance(query, left_s)
                self._spent_s[key] += spent_s
            if not is_done and self._has_room(key):
                query.reader.freeze()
                queue = self._queues.setdefault(key, _Queue())
                queue.size_bytes += len(request.commands)
                queue.put_back(query)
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
            query = queue.turns.popleft()
            route, is_done = query.request.route, True
            if self.is_wanted(route):
                is_done, spent_s = self._advance(query, left_s)
                self._shares.charge_slice(route, spent_s)
                left_s -= spent_s
            if not is_done:
                queue.put_back(query)
                break
            queue.size_bytes -= len(query.request.commands)
            if queue.parked and queue.may_begin:
                queue.turns.append(queue.parked.popleft())
        if not queue:
            del self._queues[key]

    def clear(self) -> None:
        """Call before the application is closed, since a frozen view holds on to its files."""
        for queue in self._queues.values():
            for query in queue.turns:
                query.slices = None  # It refers to its query.
        self._queues.clear()

    def _slice_s(self, route: Route) -> float:
        return limits.SLICE_S if self._shares.is_contended(route) else limits.LONE_SLICE_S

    def _has_room(self, key: bytes) -> bool:
        queue = self._queues.get(key) or _Queue()
        return len(queue) < limits.DEFERRED_QUERIES and queue.size_bytes < limits.DEFERRED_BYTES

    def _advance(self, query: _Query, most_s: float) -> tuple[bool, float]:
        """Returns whether it is done, and the time that it took."""
        stopwatch, is_done = self._stopwatch, False
        slices = query.slices = query.slices or query.start()
        stopwatch.start(f"a query of client {query.context.client}")
        try:
            while not (is_done := next(slices)) and stopwatch.elapsed_s() < most_s:
                pass
        finally:
            spent_s = stopwatch.stop()
        return is_done, spent_s

    def _cut_short(self, done: int) -> int | None:
        """To a power of four, so that replicas of about the same speed give the same answer."""
        is_late = self._stopwatch.elapsed_s() > limits.QUERY_RUN_S
        return 1 << ((done.bit_length() - 1) & ~1) if is_late else None
