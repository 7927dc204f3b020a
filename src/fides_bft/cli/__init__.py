"""The `fides` command. Each command imports what it needs when it runs, to start quickly."""

import os
import signal
import sys

import typer

from fides_bft.cli import bench, data, demo, operate, sim
from fides_bft.errors import FidesError

app = typer.Typer(
    help="Byzantine fault-tolerant replication. Try `fides demo` first.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (
    demo.demo,
    operate.init,
    operate.up,
    operate.start,
    operate.status,
    data.put,
    data.get,
    data.delete,
    data.scan,
    bench.bench,
    sim.sim,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fides {version('fides-bft')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


def main() -> None:
    # Unwinding stops child processes and removes temporary folders.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="fides")
    except BrokenPipeError:
        os._exit(1)
    except (FidesError, OSError) as error:
        sys.exit(f"fides: {error}")
