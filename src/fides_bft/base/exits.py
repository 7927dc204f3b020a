"""How a process ends: with a status, and for an error a line or two and no traceback."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from fides_bft.errors import FidesError


def escaped(line: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def cause_of(error: OSError | FidesError) -> str:
    if isinstance(error, FidesError):
        return str(error)
    cause = error.strerror.lower() if error.strerror else str(error)
    return f"{error.filename}: {cause}" if error.filename else cause


def fail(status: int, *lines: str) -> NoReturn:
    for line in lines:
        print(escaped(line), file=sys.stderr)
    # Output that could not be written would fail again, noisily, as Python exits.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(status)


@contextmanager
def reporting_errors() -> Iterator[None]:
    try:
        try:
            yield
        finally:
            if sys.stdout and not sys.stdout.closed:
                sys.stdout.flush()
    except BrokenPipeError:
        fail(1)
    except (OSError, FidesError) as error:
        fail(1, f"fides: {cause_of(error)}")
