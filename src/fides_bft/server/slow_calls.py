"""Naming the application's slow calls, in the log and for `status`."""

import math
import time
from logging import Logger

from fides_bft import limits
from fides_bft.server.monitor import Monitor


class SlowCalls:
    def __init__(self, monitor: Monitor, logger: Logger) -> None:
        self._monitor = monitor
        self._logger = logger
        self._last = ""
        self._ended_s = -math.inf
        self._is_running = False

    def observe(self, what: str, seconds: float, has_ended: bool) -> None:
        if seconds < limits.NAMED_CALL_S:
            return
        if has_ended:
            self._last, self._ended_s = f"{what} took {seconds:.1f} s", time.monotonic()
            self._logger.warning("slow: %s", self._last)
            self._monitor.slow_calls += 1
        else:
            self._monitor.slow_call = f"{what} has run for {seconds:.0f} s"
            if not self._is_running:  # It may never end.
                self._logger.warning("slow: %s", self._monitor.slow_call)
        self._is_running = not has_ended
        self._monitor.is_busy = self._is_running and seconds > limits.STALL_S
        self.refresh()

    def refresh(self) -> None:
        if not self._is_running:
            age_s = time.monotonic() - self._ended_s
            is_recent = age_s < limits.NAMED_CALL_SHOWN_S
            self._monitor.slow_call = f"{self._last}, {age_s:.0f} s ago" if is_recent else None
