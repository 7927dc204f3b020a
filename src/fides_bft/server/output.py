"""A process's log. In JSON, whatever else it would print becomes an entry too."""

import logging
import sys
import traceback
from functools import partial
from typing import Self

from fides_bft.base import exits, logs
from fides_bft.base.outlet import text_stream
from fides_bft.errors import FidesError


class Log:
    """An error that leaves its block is reported, and ends the process with the status 1."""

    def __init__(self, format: str) -> None:
        self._format = format
        self.logger = logging.getLogger("fides")
        """To be replaced once the replica's name is known."""

    def __enter__(self) -> Self:
        logs.configure(self._format)
        if self._format == "json":
            logging.raiseExceptions = False  # Else a log that fails would report that to itself.
            sys.stdout = text_stream(partial(self._printed, logging.INFO), 1, "utf-8")
            sys.stderr = text_stream(partial(self._printed, logging.WARNING), 2, "utf-8")
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error and not isinstance(error, KeyboardInterrupt):
            self.fatal(error)
            sys.exit(1)

    def fatal(self, error: BaseException) -> None:
        if isinstance(error, FidesError | OSError):
            cause, unexpected = exits.cause_of(error), None
        else:
            cause, unexpected = f"halted by {error!r}", error
        if self._format == "json":
            # Not through the logger, which an application's own set-up may have disabled.
            logs.critical(self.logger.name, cause, unexpected)
            if logs.drain():
                return
        if unexpected:
            logs.complain("".join(traceback.format_exception(unexpected)).rstrip())
        logs.complain(exits.escaped(f"fides: {cause}"))

    def _printed(self, level: int, data: bytes) -> None:
        if text := data.decode(errors="backslashreplace").rstrip("\n"):
            self.logger.log(level, "%s", text)
