"""The entry point of a benchmark or a soak test."""

import sys
from collections.abc import Callable

import typer

from fides_bft.errors import FidesError


def run_command(command: Callable[..., None], own_error: type[Exception]) -> None:
    """An error of the command's own kind, like ours and the system's, ends it with one line."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(command)
    try:
        app()
    except (own_error, FidesError, OSError) as error:
        sys.exit(f"error: {error}")
