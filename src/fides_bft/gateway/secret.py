"""The gateway's secret, and how fast it can be guessed, over HTTP and Redis together.

Delaying only the refusals would slow nobody: a guesser would take silence for a no, and hang up.
So it is the comparison that waits, once a source has used up its wrong guesses. A caller with the
right secret never waits unless others are guessing, and then as little as can be:

- Each source has its own allowance, and waits in its own line.
- Sources also share one allowance, by turns. One that has given the secret before is exempt.
- A connection whose last secret was right is exempt from both. If it is wrong now, that is a debt.
- A secret that is missing, or known to be wrong, is refused at no cost. It teaches nothing, and
  comes from a worker that has missed a change of secret more often than from a guesser.
"""

import asyncio
import hmac
import logging
import math
import time
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from typing import TypeVar

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.errors import FidesError
from fides_bft.net.occasional import OccasionalWarning

K = TypeVar("K")
V = TypeVar("V")


class TooManyGuesses(FidesError):
    """The secret was not checked."""


class _Allowance:
    """A token bucket, with a line of those who wait for it."""

    def __init__(self, sources: int = 1) -> None:
        self._interval_s = limits.GUESS_INTERVAL_S / sources
        self._burst_s = (limits.GUESS_BURST * sources - 1) * self._interval_s
        self._full_s = -math.inf
        self._line = asyncio.Lock()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        async with self._line:
            while (wait_s := self._full_s - self._burst_s - time.monotonic()) > 0:
                await asyncio.sleep(wait_s + 0.001)  # The loop's timers count milliseconds.
            yield

    def spend(self) -> None:
        self._full_s = max(self._full_s, time.monotonic()) + self._interval_s


class Secret:
    def __init__(self, secret: bytes) -> None:
        self._digest = crypto.digest("secret", secret)
        self._shared = _Allowance(limits.GUESSING_SOURCES)
        self._known: OrderedDict[str, _Allowance] = OrderedDict()
        self._unknown: OrderedDict[str, _Allowance] = OrderedDict()
        """Apart, so that guessers cannot make us forget who gave the secret."""
        self._wrong: OrderedDict[bytes, None] = OrderedDict()
        self._warn = OccasionalWarning(logging.getLogger("gateway"))

    async def check(self, guess: bytes, source: str, was_right: bool) -> bool:
        """`was_right` is the last answer for the same connection."""
        if not guess:
            return False
        # Digests have one length, so the time does not tell even the secret's.
        digest = crypto.digest("secret", guess)
        if digest in self._wrong:
            self._warn("a caller at %s gave a wrong secret", source)
            return False
        is_known = source in self._known
        table = self._known if is_known else self._unknown
        own = _remember(table, source, table.get(source) or _Allowance())
        if was_right:
            return self._compare(digest, source, own)
        try:
            async with (
                asyncio.timeout(limits.GUESS_WAIT_S),
                own.turn(),
                nullcontext() if source in self._known else self._shared.turn(),
            ):
                return self._compare(digest, source, own)
        except TimeoutError:
            raise TooManyGuesses(
                "too many wrong secrets have been tried, so this one was not checked: try again"
            ) from None

    def _compare(self, digest: bytes, source: str, own: _Allowance) -> bool:
        if hmac.compare_digest(digest, self._digest):
            self._unknown.pop(source, None)
            _remember(self._known, source, own)
            return True
        if digest not in self._wrong:
            _remember(self._wrong, digest, None)
            own.spend()
            if source not in self._known:
                self._shared.spend()
        self._warn("a caller at %s gave a wrong secret", source)
        return False


def _remember(table: OrderedDict[K, V], key: K, value: V) -> V:
    table[key] = value
    table.move_to_end(key)
    if len(table) > limits.GUESS_RECORDS:
        table.popitem(last=False)
    return value
