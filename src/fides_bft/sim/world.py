"""Simulated time, and the one source of chance."""

import heapq
from collections import Counter
from collections.abc import Callable
from itertools import count
from random import Random


class World:
    def __init__(self, seed: int) -> None:
        self.random = Random(seed)
        self.now_s = 0.0
        self.marks: Counter[str] = Counter()
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def at(self, time_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (max(time_s, self.now_s), next(self._order), action))

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        self.at(self.now_s + delay_s, action)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def run(self, for_s: float, until: Callable[[], bool] = lambda: False) -> bool:
        """Returns whether `until` came true in time."""
        end_s = self.now_s + for_s
        while not until():
            if not self._events or self._events[0][0] > end_s:
                self.now_s = end_s
                return False
            self.now_s, _, action = heapq.heappop(self._events)
            action()
        return True


class Alarm:
    """Runs an action at the earliest time asked for."""

    def __init__(self, world: World, action: Callable[[], None]) -> None:
        self._world = world
        self._action = action
        self._times_s: set[float] = set()

    def set(self, time_s: float) -> None:
        time_s = max(time_s, self._world.now_s)
        if time_s < min(self._times_s, default=float("inf")):
            self._times_s.add(time_s)
            self._world.at(time_s, self._ring)

    def _ring(self) -> None:
        self._times_s.remove(self._world.now_s)
        self._action()
