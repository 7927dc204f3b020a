"""What the benchmarks share."""

from collections.abc import Callable

from fides_bft.lab.harness.command import run_command

Figures = dict[str, float]
"""What one run measured."""


class BenchError(Exception):
    """A run that gave no sound figure."""


def main(command: Callable[..., None]) -> None:
    run_command(command, BenchError)
