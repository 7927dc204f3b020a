"""Threads that take turns in simulated time, and the links between them."""

import math
from collections import deque
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from random import Random
from typing import Any

from fides_bft.lab.points import Point
from fides_bft.limits import KIB
from fides_bft.sim import world

LINK_BYTES_PER_S = 125e6
_SMALL_BYTES = 2 * KIB
_LAN_RTT_MS = 0.2
_LEAST_JITTER = 0.02
# These span the paper's range, to compare with its figures. The simulator's regions are other ones,
# and its seeds replay only with those.
_REGIONS_RTT_MS = (0, 270, 220, 140), (270, 0, 80, 120), (220, 80, 0, 160), (140, 120, 160, 0)


class Loop(world.World):
    """The simulator's clock and events, with cores for threads to take turns on."""

    def __init__(self, cores: int) -> None:
        """With no `cores`, every thread has its own."""
        super().__init__(seed=0)
        self.running = Thread(self)
        """Whom work is charged to."""
        self._idle_cores = cores or math.inf
        self._is_shared = bool(cores)
        self._runnable: deque[Thread] = deque()

    def run_until(self, is_done: Callable[[], bool]) -> None:
        self.run(math.inf, is_done)

    def charge(self, seconds: float) -> None:
        self.running.clock_s += seconds

    def charge_once(self, what: object, seconds: float) -> None:
        """For what a real process would find in its cache the next time."""
        thread = self.running
        if what not in thread.cached:
            thread.cached.add(what)
            thread.clock_s += seconds

    def schedule(self, thread: "Thread") -> None:
        if not self._idle_cores:
            self._runnable.append(thread)
            return
        self.running = thread
        worked_s = thread.take_turn()
        if self._is_shared:
            self._idle_cores -= 1
            self.at(self.now_s + worked_s, self._release)

    def _release(self) -> None:
        self._idle_cores += 1
        if self._runnable:
            self.schedule(self._runnable.popleft())


class Thread:
    """A turn is computed at once, when it begins. What it sends is dated by its own clock."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.clock_s = 0.0
        self.busy_s = 0.0
        self.is_up = True
        self.reaction_s = 0.0
        self.cached: set[object] = set()
        """What this process has computed before."""
        self._inbox: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._due_s = math.inf
        self._waited_s = 0.0

    def post(self, when_s: float, handle: Callable[..., None], *arguments: object) -> None:
        if self.is_up:
            heappush(self._inbox, (when_s, next(self._order), handle, arguments))
            self.wake(when_s + self.reaction_s)

    def wake(self, when_s: float) -> None:
        when_s = max(when_s, self.clock_s)
        if when_s < self._due_s:
            self._due_s = when_s
            self.loop.at(when_s, self._on_due)

    def wait(self, seconds: float) -> None:
        """Be blocked, without using a core."""
        self.clock_s += seconds
        self._waited_s += seconds

    def step(self) -> float:
        """Act on what has arrived. Returns when to step again if nothing else does."""
        return math.inf

    def take_turn(self) -> float:
        """Returns for how long it used its core."""
        self.clock_s = began_s = self.loop.now_s
        self._waited_s, inbox = 0.0, self._inbox
        while inbox and inbox[0][0] <= began_s:
            _, _, handle, arguments = heappop(inbox)
            handle(*arguments)
        next_s = self.step()
        self._due_s = math.inf
        self.wake(min(next_s, inbox[0][0] + self.reaction_s) if inbox else next_s)
        self.busy_s += self.clock_s - began_s
        return self.clock_s - began_s - self._waited_s

    def _on_due(self) -> None:
        if self._due_s == self.loop.now_s and self.is_up:
            self._due_s = -math.inf  # Nothing wakes it again before its turn is over.
            self.loop.schedule(self)


class Network:
    """Replicas are numbered from 0, and their clients after them."""

    def __init__(self, point: Point) -> None:
        ends = range(2 * point.replicas)
        self._random = Random(point.seed).random
        self._jitter = max(point.jitter, _LEAST_JITTER)
        self._byte_s = 0.0 if point.shared_cores else 1 / LINK_BYTES_PER_S
        self._mean_s = [[_rtt_ms(point, one, other) / 2000 for other in ends] for one in ends]
        self._last_s = [[0.0 for _ in ends] for _ in ends]
        self._free_s = [0.0 for _ in ends]

    def round_trip_s(self, one: int, other: int) -> float:
        return self._mean_s[one][other] + self._mean_s[other][one]

    def arrival_s(self, sender: int, receiver: int, size_bytes: int, sent_s: float) -> float:
        if size_bytes >= _SMALL_BYTES:
            sent_s = max(sent_s, self._free_s[sender]) + size_bytes * self._byte_s
            self._free_s[sender] = sent_s
        delay_s = self._mean_s[sender][receiver] * (1 + self._jitter * (2 * self._random() - 1))
        last_s = self._last_s[sender]
        last_s[receiver] = arrives_s = max(last_s[receiver], sent_s + delay_s)
        return arrives_s


def _rtt_ms(point: Point, one: int, other: int) -> float:
    least_ms = 0.0 if point.shared_cores else _LAN_RTT_MS
    if point.network == "regions":
        return max(least_ms, _REGIONS_RTT_MS[one % point.replicas % 4][other % point.replicas % 4])
    return max(least_ms, point.rtt_ms if point.network == "din" else 0)
