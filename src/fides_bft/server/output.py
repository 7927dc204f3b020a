"""A process's log. In JSON, whatever else it would print becomes an entry too."""

import io
import logging
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import Any, Self

from fides_bft.base import logs
from fides_bft.errors import FidesError


class Log:
    """In JSON, an error that leaves its block is the last entry, and ends the process."""

    def __init__(self, format: str) -> None:
        self._format = format
        self._redirections = ExitStack()
        self.logger = logging.getLogger("fides")
        """To be replaced once the replica's name is known."""

    def __enter__(self) -> Self:
        logs.configure(self._format)
        if self._format == "json":
            logging.raiseExceptions = False  # Else a log that fails would report that to itself.
            enter = self._redirections.enter_context
            enter(redirect_stdout(enter(self._stream(logging.INFO))))
            enter(redirect_stderr(enter(self._stream(logging.WARNING))))
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._redirections.close()
        if self._format == "json" and error and not isinstance(error, KeyboardInterrupt):
            if isinstance(error, FidesError | OSError):
                self.logger.critical("%s", error)
            else:
                self.logger.critical("%r", error, exc_info=error)
            sys.exit(1)

    def _stream(self, level: int) -> io.TextIOWrapper:
        """A real text stream, since an application may expect all of one."""
        sink = io.BufferedWriter(_Sink(self, level))
        return io.TextIOWrapper(sink, "utf-8", "backslashreplace", line_buffering=True)


class _Sink(io.RawIOBase):
    def __init__(self, log: Log, level: int) -> None:
        self._log, self._level = log, level

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if text := bytes(data).decode(errors="backslashreplace").rstrip("\n"):
            self._log.logger.log(self._level, "%s", text)
        return len(data)
