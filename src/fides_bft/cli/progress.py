"""Saying how far a long job is, on standard error: bars on a terminal, and else a rare line."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from fides_bft import limits
from fides_bft.base.signals import signals_held

Show = Callable[[str, int, int | None], None]
"""Hears what is being done, how much of it is done, and the total if that is known."""


@contextmanager
def showing(unit: str, is_hidden: bool = False) -> Iterator[Show]:
    """`unit` is what a stage counts if it has no total."""
    if is_hidden or not sys.stderr:
        yield lambda stage, done, total: None
    else:
        with (_bars if sys.stderr.isatty() else _lines)(unit) as show:
            yield show


def _amount(done: int, total: int | None, unit: str) -> str:
    if total:
        return f"{100 * done // total}%"
    return f"{done:,} {unit}" if done else ""


@contextmanager
def _bars(unit: str) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TimeRemainingColumn

    columns = "{task.description}", BarColumn(), "{task.fields[amount]}", TimeRemainingColumn()
    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in tasks:
                for earlier in list(tasks):
                    progress.remove_task(tasks.pop(earlier))
                tasks[stage] = progress.add_task(stage, total=total, amount="")
            amount = _amount(done, total, unit)
            progress.update(tasks[stage], completed=done, total=total, amount=amount)

        yield show


@contextmanager
def _lines(unit: str) -> Iterator[Show]:
    """From a thread, so that a job that is stuck says where, and an unread pipe holds up none."""
    latest: tuple[str, int, int | None] = "Starting", 0, None
    ended, began_s = threading.Event(), time.monotonic()

    def show(stage: str, done: int, total: int | None) -> None:
        nonlocal latest
        latest = stage, done, total

    def report() -> None:
        pause_s = limits.PROGRESS_S
        while not ended.wait(pause_s):
            stage, done, total = latest
            state = " ".join(filter(None, [stage, _amount(done, total, unit)]))
            line = f"Progress after {time.monotonic() - began_s:.0f} s: {state}\n"
            with suppress(OSError):
                os.write(2, line.encode(errors="backslashreplace"))
            pause_s = min(2 * pause_s, limits.PROGRESS_MAX_S)

    with signals_held():
        threading.Thread(target=report, daemon=True).start()
    try:
        yield show
    finally:
        ended.set()
