"""Queues by owner, for sharing something out: who holds the most, and whose turn is next."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Owner = TypeVar("Owner", bound=Hashable)
Item = TypeVar("Item", bound=Hashable)


class Groups(Generic[Owner, Item]):
    """Every operation takes constant time, since a flood causes one for each connection."""

    def __init__(self) -> None:
        self._queues: OrderedDict[Owner, OrderedDict[Item, None]] = OrderedDict()
        self._by_count: dict[int, OrderedDict[Owner, None]] = {}
        self._total = 0
        self.most = 0
        """How many items the largest owner has."""

    def __len__(self) -> int:
        return self._total

    def count(self, owner: Owner) -> int:
        return len(self._queues.get(owner, ()))

    def first(self, owner: Owner) -> Item:
        return next(iter(self._queues[owner]))

    def last(self, owner: Owner) -> Item:
        return next(reversed(self._queues[owner]))

    def largest(self) -> Owner:
        """Of several, the one that has had so many for longest."""
        return next(iter(self._by_count[self.most]))

    def add(self, owner: Owner, item: Item) -> None:
        """If it is there already, it keeps its place."""
        if (queue := self._queues.get(owner)) is None:
            queue = self._queues[owner] = OrderedDict()
        if item not in queue:
            queue[item] = None
            self._recount(owner, len(queue) - 1, len(queue))

    def discard(self, owner: Owner, item: Item) -> None:
        if (queue := self._queues.get(owner)) and item in queue:
            del queue[item]
            if not queue:
                del self._queues[owner]
            self._recount(owner, len(queue) + 1, len(queue))

    def move_to_end(self, owner: Owner, item: Item) -> None:
        self._queues[owner].move_to_end(item)

    def pop_in_turn(self) -> tuple[Owner, Item]:
        """The first item of the owner that has waited longest."""
        owner = next(iter(self._queues))
        self._queues.move_to_end(owner)
        self.discard(owner, item := self.first(owner))
        return owner, item

    def _recount(self, owner: Owner, before: int, after: int) -> None:
        self._total += after - before
        if before:
            del self._by_count[before][owner]
            if not self._by_count[before]:
                del self._by_count[before]
        if after:
            self._by_count.setdefault(after, OrderedDict())[owner] = None
        if after > self.most or self.most not in self._by_count:
            self.most = after
