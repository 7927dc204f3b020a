"""What the benchmarks share."""

import sys
from collections.abc import Callable

import typer

from fides_bft.errors import FidesError

Figures = dict[str, float]
"""What one run measured."""


class BenchError(Exception):
    """A run that gave no sound figure."""


def main(command: Callable[..., None]) -> None:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(command)
    try:
        app()
    except (BenchError, FidesError, OSError) as error:
        sys.exit(f"error: {error}")
