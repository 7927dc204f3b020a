"""Writing to standard output or error without ever waiting for it.

A pipe may go unread, a terminal be paused and a disk fill up. So a thread does the writing, from a
bounded buffer. When that is full the oldest lines go, since the last ones say why a process ended.
"""

import io
import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fides_bft import limits
from fides_bft.base.signals import signals_held


class Outlet:
    def __init__(self, descriptor: int, notice: Callable[[int], bytes]) -> None:
        """`notice` makes the line that stands in for so many dropped ones."""
        self.dropped_lines = 0
        self._descriptor = os.dup(descriptor)
        self._notice = notice
        self._pid = os.getpid()
        self._changed = threading.Condition()
        self._waiting = bytearray()
        self._told_lines = 0
        self._is_writing = self._has_failed = self._is_mid_line = False
        with signals_held():  # The thread inherits this, and so leaves them to the main one.
            threading.Thread(target=self._run, name="outlet", daemon=True).start()

    def write(self, data: bytes) -> None:
        if os.getpid() != self._pid:  # An application's forked child has no such thread.
            with suppress(OSError):
                os.write(self._descriptor, data)
            return
        with self._changed:
            self._waiting += data
            self._keep(limits.OUTPUT_BYTES)
            self._changed.notify_all()
        if len(self._waiting) > limits.OUTPUT_BYTES // 2:
            time.sleep(0)  # The thread may be short of nothing but the interpreter's lock.

    def drain(self, patience_s: float) -> bool:
        """Whether the last line got out. Half-way, it gives up on all but the last few."""
        if os.getpid() != self._pid:
            return True
        with self._changed:
            if not self._changed.wait_for(self._is_idle, patience_s / 2):
                self._keep(select.PIPE_BUF)
            return self._changed.wait_for(self._is_idle, patience_s / 2) and not self._has_failed

    def _is_idle(self) -> bool:
        return not (self._waiting or self._is_writing)

    def _keep(self, most_bytes: int) -> None:
        waiting = self._waiting
        if (excess := len(waiting) - most_bytes) > 0:
            end = waiting.find(b"\n", excess - 1) + 1 or len(waiting)
            self.dropped_lines += waiting.count(b"\n", 0, end) or 1
            del waiting[:end]

    def _run(self) -> None:
        while True:
            lines, dropped = self._take()
            if dropped > self._told_lines:
                fresh = b"\n" if self._is_mid_line else b""
                if not self._put(fresh + self._notice(dropped - self._told_lines)):
                    self._told_lines = dropped
            unwritten = self._put(lines) if self._told_lines == dropped else lines
            with self._changed:
                self.dropped_lines += unwritten.count(b"\n") or bool(unwritten)
                self._is_writing = False
                self._has_failed = bool(unwritten) if lines else self._has_failed
                self._changed.notify_all()

    def _take(self) -> tuple[bytes, int]:
        """As many whole lines as a pipe takes in one piece, since other processes may share it."""
        with self._changed:
            is_owed = self.dropped_lines > self._told_lines
            waiting = self._waiting
            if not waiting:
                self._changed.wait(limits.OUTPUT_RETRY_S if is_owed else None)
            end = waiting.rfind(b"\n", 0, select.PIPE_BUF) + 1 or waiting.find(b"\n") + 1
            lines = bytes(waiting[: end or None])
            del waiting[: len(lines)]
            self._is_writing = True
            return lines, self.dropped_lines

    def _put(self, data: bytes) -> bytes:
        """Returns what could not be written."""
        while data:
            try:
                count = os.write(self._descriptor, data)
            except BlockingIOError:  # Whoever shares the descriptor may have made it so.
                poller = select.poll()
                poller.register(self._descriptor, select.POLLOUT)
                poller.poll()
            except OSError:
                break
            else:
                self._is_mid_line, data = not data.endswith(b"\n", 0, count), data[count:]
        return data


def text_stream(write: Callable[[bytes], None], descriptor: int, encoding: str) -> io.TextIOWrapper:
    """A real text stream, since an application may expect all of one."""
    sink = io.BufferedWriter(_Sink(write, descriptor))
    return io.TextIOWrapper(sink, encoding, "backslashreplace", line_buffering=True)


class _Sink(io.RawIOBase):
    def __init__(self, write: Callable[[bytes], None], descriptor: int) -> None:
        self._write, self._descriptor = write, descriptor

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        self._write(bytes(data))
        return len(data)
