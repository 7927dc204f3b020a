"""Shares the room for clients' links out by key. It does no I/O.

While there is room, any key may take it. Then each new link displaces the idlest link of the key
that has the most, which may be its own: so `status` gets in even with a key that has been leaked.
Members and administrators lose no link to other keys while they hold under an eighth of the room.
"""

from collections import OrderedDict

from fides_bft import limits
from fides_bft.net.groups import Groups
from fides_bft.wire.requests import Route


class ClientSlots:
    def __init__(self) -> None:
        self._ordinary: Groups[bytes, Route] = Groups()
        self._privileged: Groups[bytes, Route] = Groups()
        """Each key's routes, from the idlest."""
        self._groups: dict[Route, Groups[bytes, Route]] = {}
        self._evicted_s: OrderedDict[Route, float] = OrderedDict()

    def count(self, key: bytes) -> int:
        return self._ordinary.count(key) + self._privileged.count(key)

    def add(self, route: Route, is_privileged: bool, most: int, now_s: float) -> Route | None:
        """Returns the route that must give way, which may be this one, for the caller to remove."""
        groups = self._groups[route] = self._privileged if is_privileged else self._ordinary
        groups.add(route[0], route)
        if len(self._groups) <= most:
            return None
        is_protected = len(self._privileged) <= most // 8
        if is_protected or self._ordinary.most >= self._privileged.most:
            fullest = self._ordinary
        else:
            fullest = self._privileged
        key = fullest.largest()
        if groups.count(route[0]) >= fullest.most and not (is_privileged and is_protected):
            # If the evicted displaced their like at once, those would come back and do the same.
            if route in self._evicted_s and now_s < self._evicted_s[route] + limits.EVICTED_S:
                return route
            if groups.count(route[0]) > 1:
                fullest, key = groups, route[0]
        evicted = fullest.first(key)
        self._evicted_s.pop(evicted, None)
        self._evicted_s[evicted] = now_s
        if len(self._evicted_s) > limits.CLIENT_LINKS:
            self._evicted_s.popitem(last=False)
        return evicted

    def used(self, route: Route) -> None:
        self._groups[route].move_to_end(route[0], route)

    def remove(self, route: Route) -> None:
        self._groups.pop(route).discard(route[0], route)
