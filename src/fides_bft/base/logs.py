"""The log of a replica or a gateway: on standard output, as text or as one JSON object a line.

Once it is configured, nothing that the process logs or prints waits for a reader.
"""

import atexit
import json
import logging
import os
import signal
import sys
from contextlib import suppress
from datetime import UTC, datetime

from fides_bft import limits
from fides_bft.base.outlet import Outlet, text_stream

_outlets: list[Outlet] = []
"""Standard output's, and then standard error's if that leads elsewhere."""


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "name": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _Handler(logging.Handler):
    """It bypasses `sys.stdout`, which an application may close, or be in the midst of using."""

    encoding = "utf-8"

    def emit(self, record: logging.LogRecord) -> None:
        try:
            _outlets[0].write(self._line(record))
        except Exception:
            self.handleError(record)

    def notice(self, count: int) -> bytes:
        message = f"dropped {count} lines of output, which could not be written or was not read"
        return self._line(logging.LogRecord("fides", logging.WARNING, "", 0, message, (), None))

    def _line(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(self.encoding, "backslashreplace")


_handler = _Handler()


def configure(format: str) -> None:
    """For the rest of the process's life."""
    # Or a terminal would end it by closing, and stop it for writing from the background.
    for number in (signal.SIGHUP, signal.SIGTTOU):
        signal.signal(number, signal.SIG_IGN)
    # A daemon may have closed its standard streams, whose numbers the next files would then get.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)

    encoding = _handler.encoding = sys.stdout.encoding if sys.stdout else "utf-8"
    text = logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s")
    _handler.setFormatter(_Json() if format == "json" else text)
    _outlets[:] = [Outlet(1, _handler.notice)]
    if not os.path.sameopenfile(1, 2):
        _outlets.append(Outlet(2, _handler.notice))
    sys.stdout = text_stream(_outlets[0].write, 1, encoding)
    sys.stderr = text_stream(_outlets[-1].write, 2, encoding)
    logging.basicConfig(level=logging.INFO, handlers=[_handler], force=True)
    atexit.register(_finish)


def critical(name: str, message: str, error: BaseException | None) -> None:
    details = (type(error), error, error.__traceback__) if error else None
    _handler.emit(logging.LogRecord(name, logging.CRITICAL, "", 0, message, (), details))


def complain(text: str) -> None:
    """To standard error, whatever has become of `sys.stderr`."""
    _outlets[-1].write(f"{text}\n".encode(errors="backslashreplace"))


def drain() -> bool:
    """Wait a little for what is still unwritten. Returns whether the log's last line got out."""
    outcomes = [outlet.drain(limits.LAST_WORDS_S / len(_outlets)) for outlet in _outlets]
    return all(outcomes[:1])


def _finish() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(ValueError):  # It was closed.
            stream.flush()
    drain()
