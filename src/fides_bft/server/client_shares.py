"""Shares out by key what clients' links cost: the loop's time, and memory."""

import asyncio
import time
from collections.abc import Callable

from fides_bft import limits
from fides_bft.net.groups import Groups
from fides_bft.net.link import Link


class Turns:
    """Delivers messages as they come until this turn of the loop has no more time for clients.
    The rest wait for later turns, in which keys alternate, and so do the links of each key.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: Groups[bytes, Link] = Groups()
        self._left_s = limits.CLIENT_TURN_S
        self._stopped_s = 0.0
        self._is_delivering = self._is_turn_open = False

    def deliver(self, key: bytes, link: Link) -> None:
        self._waiting.add(key, link)
        if self._left_s > 0 and not self._is_delivering:
            self._deliver_some()

    def _deliver_some(self) -> None:
        if not self._is_turn_open:
            self._is_turn_open = True
            self._loop.call_soon(self._next_turn)
        until_s, self._is_delivering = time.monotonic() + self._left_s, True
        try:
            while self._waiting and self._left_s > 0:
                key, link = self._waiting.pop_in_turn()
                try:
                    if link.deliver_one():
                        self._waiting.add(key, link)
                except Exception as error:  # Left to rise, it would close some other link.
                    link.close("we failed to handle its message")
                    self._loop.call_exception_handler({"message": link.closed, "exception": error})
                self._stopped_s = time.monotonic()
                self._left_s = until_s - self._stopped_s
        finally:
            self._is_delivering = False

    def _next_turn(self) -> None:
        self._is_turn_open, self._left_s = False, limits.CLIENT_TURN_S
        if self._waiting:
            others_s = min(time.monotonic() - self._stopped_s, limits.CLIENT_TURN_MAX_S)
            self._left_s = max(self._left_s, others_s)
            self._deliver_some()


class Memory:
    """Bounds the bytes that links hold, by dropping links of the key that holds the most."""

    def __init__(self, on_over: Callable[[bytes, int], None]) -> None:
        """`on_over` is told that key, and its bytes."""
        self._on_over = on_over
        self._holders: Groups[bytes, Link] = Groups()
        self._since_s: dict[Link, float] = {}
        self._by_key: dict[bytes, int] = {}
        self._total_bytes = 0

    def changed(self, key: bytes, link: Link, change_bytes: int) -> None:
        self._total_bytes += change_bytes
        if held_bytes := self._by_key.pop(key, 0) + change_bytes:
            self._by_key[key] = held_bytes
        if link.held_bytes:
            self._holders.add(key, link)
            self._since_s.setdefault(link, time.monotonic())
        else:
            self._holders.discard(key, link)
            del self._since_s[link]
        while change_bytes > 0 and self._total_bytes > limits.CLIENT_HELD_BYTES:
            self._drop_one()

    def _drop_one(self) -> None:
        key = max(self._by_key, key=self._by_key.__getitem__)
        self._on_over(key, self._by_key[key])
        # Unless the oldest is stuck, the newest goes: or under a crowd no transfer would ever end.
        oldest = self._holders.first(key)
        is_stuck = time.monotonic() - self._since_s[oldest] > limits.SILENCE_S
        (oldest if is_stuck else self._holders.last(key)).abort()
