"""A warning that others can cause at will, and so must not fill the log."""

import math
import time
from logging import Logger

from fides_bft import limits


class OccasionalWarning:
    def __init__(self, logger: Logger) -> None:
        self._logger = logger
        self._next_s = -math.inf
        self._skipped = 0

    def __call__(self, message: str, *arguments: object) -> None:
        if (now_s := time.monotonic()) < self._next_s:
            self._skipped += 1
            return
        more = f" (and {self._skipped} more like it since the last)" if self._skipped else ""
        self._next_s, self._skipped = now_s + limits.WARNING_S, 0
        self._logger.warning(message + more, *arguments)
