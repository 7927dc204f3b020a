"""Writes whose outcome is unknown, which may take effect at any later time or never.

Trying each of them at each point would double the search with every one. Three facts spare that:

- A completed call either changes nothing or leaves a value that follows from the call alone. So an
  unknown write can always be put off until just before a call whose result needs it.
- Of the writes that lead up to such a call, only the first can usefully be a put or a delete.
- Writes with the same effect can stand in for each other, so only the oldest unspent one is tried.

Each write is a bit, and a set of them is a mask.
"""

from collections import defaultdict
from collections.abc import Iterator

from soak import model
from soak.history import Call
from soak.model import Value


class _Alike:
    """Writes with the same effect."""

    def __init__(self, call: Call) -> None:
        self.call = call
        self.mask = 0


class Unknowns:
    def __init__(self) -> None:
        self._count = 0
        self._blind: dict[object, _Alike] = {}
        self._increments: dict[object, _Alike] = {}
        self._swaps: defaultdict[object, dict[object, _Alike]] = defaultdict(dict)
        """By the value that they expect."""
        self._swap_mask = 0
        self._may_fall = False

    def add(self, call: Call) -> None:
        if call.kind == "cas":
            table = self._swaps[call.arguments[0]]
            self._swap_mask |= 1 << self._count
            self._may_fall = True
        elif call.kind == "incr":
            table = self._increments
            self._may_fall |= int(call.arguments[0] or 0) < 0
        else:
            table = self._blind
        table.setdefault(call.arguments, _Alike(call)).mask |= 1 << self._count
        self._count += 1

    def cost(self, spent: int) -> tuple[int, int]:
        """A guess at how much these will be missed. A swap is seldom of use a second time."""
        return (spent & ~self._swap_mask).bit_count(), spent.bit_count()

    def forget(self, spent: int) -> None:
        """Stop trying the puts and deletes that every explanation has spent."""
        self._blind = {key: alike for key, alike in self._blind.items() if alike.mask & ~spent}

    def lead_ups(self, value: Value, spent: int, call: Call) -> Iterator[tuple[Value, int] | None]:
        """Each way for unspent writes to make `call` give its result, as the value after the call
        and the writes spent by then. Yields None for a step that has not got there, so that the
        caller can count the work.
        """
        stack, seen = [(value, spent, True)], set()
        while stack:
            value, spent, is_first = stack.pop()
            writes = [*self._blind.values()] if is_first else []
            if value in self._swaps:
                writes += self._swaps[value].values()
            if self._increments and not self._has_overshot(value, call):
                writes += self._increments.values()
            for alike in writes:
                unspent = alike.mask & ~spent
                reached = model.step(value, alike.call)[0], spent | (unspent & -unspent)
                if not unspent or reached[0] == value or reached in seen:
                    continue
                seen.add(reached)
                after, result = model.step(reached[0], call)
                if result == call.result:
                    yield after, reached[1]
                else:
                    stack.append((*reached, False))
                    yield None

    def _has_overshot(self, value: Value, call: Call) -> bool:
        """Whether a counter that can only rise is already past what the call saw."""
        if self._may_fall or call.kind not in ("get", "incr") or call.result is None:
            return False
        number = model.as_integer(value)
        seen = model.as_integer(str(call.result))
        if number is None or seen is None:
            return True
        return number > seen - (int(call.arguments[0] or 0) if call.kind == "incr" else 0)
