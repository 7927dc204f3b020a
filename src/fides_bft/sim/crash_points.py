"""Crashes aimed at rare steps, such as those of installing a snapshot, which chance seldom hits.

A step is rare if it makes or removes a kind of file that few steps of this run have.
"""

import re
from collections import Counter
from collections.abc import Callable

from fides_bft.sim.host import Host

_MOST_CRASHES = 16


class CrashPoints:
    def __init__(self, hosts: list[Host], restart: Callable[[Host], None]) -> None:
        self._restart = restart
        self._names = {host: set(host.disk.files) for host in hosts}
        self._seen: Counter[tuple[str, ...]] = Counter()
        self._crashes = 0
        for host in hosts:
            host.on_step = self._watch

    def disarm(self) -> None:
        for host in self._names:
            host.on_step = host.crash_after_steps = None

    def _watch(self, host: Host) -> None:
        before = self._names[host]
        if host.disk.files.keys() == before or host.node is None:
            return
        self._names[host] = set(host.disk.files)
        change = tuple(sorted(re.sub(r"[-.].*", "", n) for n in before ^ self._names[host]))
        self._seen[change] += 1
        is_free = self._crashes < _MOST_CRASHES and host.crash_after_steps is None
        if is_free and host.world.chance(0.8 / self._seen[change] ** 2):
            self._crashes += 1
            host.crash_after_steps = host.world.random.randrange(3)
            host.crash_cuts_power = host.world.chance(0.5)
            host.after_crash = self._restart
            host.world.marks["crash at a rare step"] += 1
