"""The `fides` command. Each command imports what it needs when it runs, to start quickly."""

import atexit
import gc
import signal
import sys
from importlib import import_module
from typing import Any

import typer

from fides_bft.base import exits
from fides_bft.cli import usage
from fides_bft.errors import OutcomeUnknown

# Typer does not export this class, and where it lives depends on the release.
_UsageError: Any = typer.BadParameter.__base__

_SECTIONS = {
    "Run a cluster": {
        "demo": "demo.demo",
        "init": "found.init",
        "up": "operate.up",
        "start": "operate.start",
        "status": "operate.status",
    },
    "Use its data": {
        "put": "data.put",
        "get": "data.get",
        "delete": "data.delete",
        "scan": "data.scan",
        "watch": "data.watch",
        "import": "import_export.import_",
        "export": "import_export.export",
        "gateway": "gateway.gateway",
    },
    "Operate it": {
        "backup": "data.backup",
        "restore": "found.restore",
        "join": "ceremony.join",
        "enclave": "ceremony.enclave",
        "attest": "attest.attest",
        "ceremony": "ceremony.app",
        "member": "member.app",
        "client": "clients.app",
    },
    "Measure and study it": {"bench": "bench.bench", "sim": "sim.sim", "lab": "lab.app"},
}
_COMMANDS = {
    name: (heading, *place.split("."))
    for heading, places in _SECTIONS.items()
    for name, place in places.items()
}


def app_for(wanted: str) -> typer.Typer:
    """With only the command that is wanted, if that is one: loading them all takes time."""
    app = usage.App("Byzantine fault-tolerant replication. Try `fides demo` first.")
    app.callback()(_options)
    for name in [wanted] if wanted in _COMMANDS else _COMMANDS:
        heading, module, attribute = _COMMANDS[name]
        found = getattr(import_module(f"{__name__}.{module}"), attribute)
        if isinstance(found, typer.Typer):
            app.add_typer(found, name=name, rich_help_panel=heading)
        else:
            app.command(name, rich_help_panel=heading)(found)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fides {version('fides-bft')}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


def _run() -> Any:
    try:
        return app_for("".join(sys.argv[1:2]))(prog_name="fides", standalone_mode=False)
    except OutcomeUnknown as error:
        remedy = "Is the cluster running? `fides status` shows, and `fides up DIR` starts it."
        exits.fail(1, f"fides: {error}", remedy)


def main() -> None:
    # Collecting among the imports, and again at exit, is an eighth of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Unwinding stops child processes and removes temporary folders. SIGINT is set too, since a
    # script's background job starts with it ignored, while our replicas would still obey it.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with exits.reporting_errors():
            status = _run()
    except _UsageError as error:
        if error.ctx and error.format_message() == error.ctx.get_help():
            error.show()  # The help.
            sys.exit(2)
        exits.fail(2, f"fides: {error.format_message()}", usage.remedy(error))
    sys.exit(status)
