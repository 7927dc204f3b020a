"""Following the changes under a prefix.

A watcher asks for the changes after its position with an ordinary query, so each answer is one that
f+1 replicas gave. Between queries it sleeps until f+1 of them report a write. Replicas keep nothing
for it, and it holds one answer at a time.
"""

import math
import time
from collections import deque
from typing import Self

from fides_bft import client
from fides_bft.errors import FellBehind, Rejected
from fides_bft.kv import calls
from fides_bft.kv.commands import Change


class _Cursor:
    """What both kinds of watch keep, and no I/O."""

    def __init__(self, prefix: calls.Data, after: int | None) -> None:
        self._prefix, self._through = calls.checked_key(prefix), after
        self._question()  # Wrong arguments are refused here, and not at the first change.
        self._changes: deque[Change] = deque()
        self._position = after
        self._quiet_since: int | None = None
        """The commit at which we had all the changes, unless more are known to be there."""

    @property
    def position(self) -> int:
        """Every change up to here has been handed out. Pass it as `after` to resume."""
        if self._position is None:
            raise Rejected("this watch has not begun: enter it with `async with`, or read from it")
        return self._position

    def _question(self) -> bytes:
        return calls.follow(self._prefix, self._through)

    def _receive(self, encoded: bytes) -> None:
        answer = calls.to_changes(encoded)
        if answer.through < answer.earliest:
            raise FellBehind(self.position, answer.earliest)
        if answer.through > answer.latest:
            raise Rejected(
                f"there is no position {answer.through} to watch from: the store is at"
                f" {answer.latest}. It may be another cluster's, or from after a restored backup"
            )
        self._changes.extend(answer.changes)
        self._through = answer.through
        self._quiet_since = answer.commit if answer.through == answer.latest else None
        if not self._changes:
            self._position = self._through

    def _take(self) -> Change:
        change = self._changes.popleft()
        self._position = change.position if self._changes else self._through
        return change

    def _take_all(self) -> list[Change]:
        return [self._take() for _ in range(len(self._changes))]

    def _is_settled(self, deadline_s: float) -> bool:
        return bool(self._changes) or (
            self._quiet_since is not None and time.monotonic() >= deadline_s
        )


def _deadline_s(wait: float) -> float:
    if not wait >= 0:
        raise Rejected(f"a wait must be a number of seconds from 0 up, not {wait!r}")
    return time.monotonic() + wait


class Watch(_Cursor):
    """An iterator of changes, for one thread. After `OutcomeUnknown` it can be read again.

    After a fork, the parent's and the child's each go on from the same position.
    """

    def __init__(self, source: client.Client, prefix: calls.Data, after: int | None) -> None:
        super().__init__(prefix, after)
        self._source = source
        self._receive(source.query(self._question()))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        self._fill(math.inf)
        return self._take()

    def poll(self, wait: float = 0) -> list[Change]:
        """The next changes. It is empty only if there are none within `wait` seconds."""
        self._fill(_deadline_s(wait))
        return self._take_all()

    def _fill(self, deadline_s: float) -> None:
        while not self._changes:
            if self._quiet_since is not None:
                self._source.wait_for_write(self._quiet_since, deadline_s - time.monotonic())
            self._receive(self._source.query(self._question()))
            if self._is_settled(deadline_s):
                return


class AsyncWatch(_Cursor):
    """`Watch`, for one task. It begins when it is entered with `async with`, or first read."""

    def __init__(self, source: client.AsyncClient, prefix: calls.Data, after: int | None) -> None:
        super().__init__(prefix, after)
        self._source = source

    async def __aenter__(self) -> Self:
        if not self._changes:
            self._receive(await self._source.query(self._question()))
        return self

    async def __aexit__(self, *error: object) -> None:
        """A watch holds nothing that needs releasing."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Change:
        await self._fill(math.inf)
        return self._take()

    async def poll(self, wait: float = 0) -> list[Change]:
        await self._fill(_deadline_s(wait))
        return self._take_all()

    async def _fill(self, deadline_s: float) -> None:
        while not self._changes:
            if self._quiet_since is not None:
                await self._source.wait_for_write(self._quiet_since, deadline_s - time.monotonic())
            self._receive(await self._source.query(self._question()))
            if self._is_settled(deadline_s):
                return
