"""How a process ends: with a status, and for an error a line or two and no traceback."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from fides_bft.errors import FidesError


def fail(status: int, *lines: str) -> NoReturn:
    for line in lines:
        print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=sys.stderr)
    # Output that could not be written would fail again, noisily, as Python exits.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(status)


@contextmanager
def reporting_errors() -> Iterator[None]:
    try:
        try:
            yield
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BrokenPipeError:
        fail(1)
    except OSError as error:
        cause = error.strerror.lower() if error.strerror else error
        fail(1, f"fides: {error.filename}: {cause}" if error.filename else f"fides: {cause}")
    except FidesError as error:
        fail(1, f"fides: {error}")
