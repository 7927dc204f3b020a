"""A client's calls that wait to be sent: a queue for each kind, in the order of their deadlines."""

import math
from collections import deque
from collections.abc import Container, Iterator

from fides_bft import limits
from fides_bft.client.flight import Call, FutureLike
from fides_bft.errors import Rejected
from fides_bft.wire.requests import Kind

_ENCODING_BYTES = 5  # The most that MessagePack adds to a byte string, or to a list.


class CallQueues:
    def __init__(self) -> None:
        self._queues: dict[Kind, deque[Call]] = {kind: deque() for kind in Kind}
        self.calls = self.size_bytes = 0

    def add(self, kind: Kind, commands: list[bytes], future: FutureLike, deadline_s: float) -> None:
        size_bytes = sum(map(len, commands)) + _ENCODING_BYTES * (len(commands) + 1)
        if size_bytes > limits.REQUEST_BYTES or len(commands) > limits.REQUEST_COMMANDS:
            raise Rejected(
                f"a request is limited to {limits.REQUEST_BYTES} bytes and"
                f" {limits.REQUEST_COMMANDS} commands: split this one"
            )
        if self.calls >= limits.QUEUED_CALLS or self.size_bytes >= limits.QUEUED_BYTES:
            raise Rejected(
                f"overloaded: a client queues at most {limits.QUEUED_CALLS} calls or"
                f" {limits.QUEUED_BYTES} bytes. Wait for earlier calls to end"
            )
        self._queues[kind].append(Call(commands, size_bytes, future, deadline_s))
        self.calls += 1
        self.size_bytes += size_bytes

    def put_back(self, kind: Kind, calls: list[Call]) -> None:
        merged = sorted([*calls, *self._queues[kind]], key=lambda call: call.deadline_s)
        self._queues[kind] = deque(merged)
        self.calls += len(calls)
        self.size_bytes += sum(call.size_bytes for call in calls)

    def first_due(self, skipping: Container[Kind] = ()) -> tuple[float, Kind] | None:
        """The earliest deadline, and the kind of its call."""
        due = [(q[0].deadline_s, k) for k, q in self._queues.items() if q and k not in skipping]
        return min(due, default=None)

    def take_due(self, kind: Kind, by_s: float = math.inf) -> Iterator[Call]:
        while (queue := self._queues[kind]) and queue[0].deadline_s <= by_s:
            yield self._take(queue)

    def take_batch(self, kind: Kind) -> list[Call]:
        """As many as may share a request. Those that were cancelled are dropped."""
        queue, size_bytes = self._queues[kind], 0
        calls: list[Call] = []
        while queue and not (calls and size_bytes + queue[0].size_bytes > limits.COALESCE_BYTES):
            if not (call := self._take(queue)).future.done():
                calls.append(call)
                size_bytes += call.size_bytes
        return calls

    def _take(self, queue: deque[Call]) -> Call:
        call = queue.popleft()
        self.calls -= 1
        self.size_bytes -= call.size_bytes
        return call
