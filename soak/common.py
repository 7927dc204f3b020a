"""What the commands share: their entry point and their report."""

import json
import signal
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from fides_bft.lab.harness.command import run_command

JsonFile = Annotated[
    Path | None, typer.Option("--json", dir_okay=False, help="Also write the figures here.")
]


class SoakError(Exception):
    """A run that could not go on."""


def main(command: Callable[..., None]) -> None:
    # As Ctrl-C does, so that no replica is left paused and no folder is left behind.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run_command(command, SoakError)


def check_writable(path: Path | None) -> None:
    """Before a long run, so that a mistyped folder does not cost its figures."""
    if path:
        path.touch()


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[f"{cell:,}" if type(cell) is int else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        print(first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")


def conclude(figures: dict[str, Any], failures: list[str], path: Path | None) -> None:
    if path:
        report = {"passed": not failures, "failures": failures} | figures
        path.write_text(json.dumps(report, indent=2) + "\n")
    print(*([f"FAILED: {failure}" for failure in failures] or ["passed"]), sep="\n")
    if failures:
        raise typer.Exit(1)
