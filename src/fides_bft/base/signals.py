"""The signals that ask a process to stop."""

import contextlib
import signal
from collections.abc import Iterator

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """A child started meanwhile inherits the hold, so Ctrl-C cannot catch it among its imports."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
