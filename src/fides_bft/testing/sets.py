"""Giving an application's sets another order, as another process would."""

import gc
import sys
from collections import deque
from collections.abc import Iterator
from random import Random

_ATTEMPTS = 64  # Each moves two items to places that are as good as random.
_SLOTS = 100  # CPython tries ten neighbouring slots, and then jumps.


class _Blocker:
    """Takes a slot that an item would have had."""

    def __init__(self, item: object) -> None:
        self._hash = hash(item)

    def __hash__(self) -> int:
        return self._hash


def reorder_all(app: object, model: object) -> None:
    """Have each of the app's sets begin with another item than the model's equal set does."""
    firsts = {frozenset(items): next(iter(items)) for items in _sets_of(model)}
    for items in _sets_of(app):
        _displace(firsts.get(frozenset(items), next(iter(items))), items)


def _sets_of(app: object) -> Iterator[set[object]]:
    """Those with an order, reached through containers and objects that are not Python's own."""
    waiting, seen = [app], {id(app)}
    while waiting:
        value = waiting.pop()
        if type(value) is set and len(value) > 1:
            yield value
        elif isinstance(value, dict | list | tuple | deque) or _is_users(type(value)):
            found = {id(part): part for part in gc.get_referents(value) if id(part) not in seen}
            seen.update(found)
            waiting += [part for part in found.values() if not isinstance(part, type)]


def _is_users(cls: type) -> bool:
    package = cls.__module__.partition(".")[0]
    return package == "__main__" or package not in sys.stdlib_module_names


def _displace(first: object, items: set[object]) -> None:
    """In place, so that whatever else holds the set still does."""
    contents, chance = list(items), Random(0)
    for _ in range(_ATTEMPTS):
        if next(iter(items)) != first:
            return
        blockers = [
            _Blocker(item) for item in contents[:2] for _ in range(chance.randrange(_SLOTS))
        ]
        items.clear()
        items.update(blockers, contents)
        for blocker in blockers:  # One by one, since `difference_update` would rebuild the table.
            items.remove(blocker)
