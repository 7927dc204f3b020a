"""Drives a pure core, a node or a client's session, from the running event loop."""

import asyncio
import math
import time
from collections.abc import Callable


class Stepper:
    def __init__(self, step: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._step = step
        self._is_pending = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf

    def soon(self) -> None:
        """Not at once, so that all that happens in this turn of the loop shares one step."""
        if not self._is_pending:
            self._is_pending = True
            self._loop.call_soon(self._run)

    def by(self, wake_s: float) -> None:
        """Step at this `time.monotonic`, unless the timer is set for an earlier one."""
        if wake_s < self._timer_s:
            self.cancel_timer()
            self._timer_s = wake_s
            # The loop's timers count whole milliseconds, and one of zero would spin.
            self._timer = self._loop.call_later(max(wake_s - time.monotonic(), 0.001), self._wake)

    def cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _run(self) -> None:
        self._is_pending = False
        self._step()

    def _wake(self) -> None:
        self._timer_s = math.inf
        self.soon()
