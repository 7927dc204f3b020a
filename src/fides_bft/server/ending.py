"""How a replica's process ends: with the status 0 only if it was asked to, and always with a line.

Ending at any point is as safe as a crash. So an ending that takes too long, because the application
or one of its threads hangs, is forced.
"""

import faulthandler
import os
import signal
import threading
from collections.abc import Callable
from typing import NoReturn, Self

from fides_bft import limits
from fides_bft.base import logs
from fides_bft.base.signals import STOP_SIGNALS, signals_held
from fides_bft.errors import Halt
from fides_bft.server.output import Log

_STRAY_SIGNALS = signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR2
"""An application's timer or a tool that rotates logs may send these, which by default are fatal."""


class Ending:
    def __init__(self, log: Log) -> None:
        self.stop: Callable[[], object] = self._stop_at_once
        """To be replaced once the replica serves. A signal handler calls it."""
        self._log = log
        self._error: BaseException | None = None
        self._has_begun = self._is_reported = False
        self._patience_s = limits.SHUTDOWN_S * 3 / 4

    def __enter__(self) -> Self:
        faulthandler.enable(2, all_threads=False)
        for number in _STRAY_SIGNALS:
            signal.signal(number, self._on_stray)
        # Not through the loop, which a stuck application holds up.
        for number in STOP_SIGNALS:
            signal.signal(number, self._on_stop)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with signals_held():  # Python complains of a signal that arrives as its handler goes.
            for number in (*STOP_SIGNALS, *_STRAY_SIGNALS):
                signal.signal(number, signal.SIG_IGN)
        self.begin(error)
        self._is_reported = True
        if error is None:
            self._log.logger.info("stopped")
        elif isinstance(error, KeyboardInterrupt):  # No signal raises it here.
            raise Halt("halted by a KeyboardInterrupt that the application raised") from error

    def begin(self, error: BaseException | None = None) -> None:
        """From now on the process has only so long."""
        self._error = self._error or error
        if not self._has_begun:
            self._has_begun = True
            timer = threading.Timer(self._patience_s, self._force)
            timer.daemon = True
            timer.start()

    def _on_stop(self, *_: object) -> None:
        if not self._has_begun:
            self.begin()
            self.stop()

    def _on_stray(self, number: int, _: object) -> None:
        self._log.logger.warning("ignoring %s", signal.Signals(number).name)

    def _stop_at_once(self) -> NoReturn:
        self._log.logger.info("stopped while starting")
        self._exit()

    def _force(self) -> NoReturn:
        try:
            self._log.logger.warning(
                "ending by force, since its application or disk has held it up for %g s",
                self._patience_s,
            )
            if self._error and not self._is_reported:
                self._log.fatal(self._error)
        finally:
            self._exit()

    def _exit(self) -> NoReturn:
        logs.drain()
        os._exit(1 if self._error else 0)
