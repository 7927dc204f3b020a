"""The `fides` command. Each command imports what it needs when it runs, to start quickly."""

import signal
import sys
from importlib import import_module
from typing import Any

import typer

from fides_bft import exits
from fides_bft.cli import options

# Typer does not export this class, and where it lives depends on the release.
_UsageError: Any = typer.BadParameter.__base__

_COMMANDS = {
    "demo": "demo.demo",
    "init": "found.init",
    "up": "operate.up",
    "start": "operate.start",
    "status": "operate.status",
    "put": "data.put",
    "get": "data.get",
    "delete": "data.delete",
    "scan": "data.scan",
    "watch": "data.watch",
    "import": "transfer.import_",
    "export": "transfer.export",
    "backup": "data.backup",
    "restore": "found.restore",
    "gateway": "gateway.gateway",
    "join": "ceremony.join",
    "enclave": "ceremony.enclave",
    "attest": "attest.attest",
    "bench": "bench.bench",
    "sim": "sim.sim",
}
_GROUPS = {"ceremony": "ceremony", "member": "member", "client": "clients", "lab": "lab"}


def app_for(wanted: str) -> typer.Typer:
    """With only the command that is wanted, if that is one: loading them all takes time."""
    app = options.group("Byzantine fault-tolerant replication. Try `fides demo` first.")
    app.callback()(_options)
    for name in [wanted] if wanted in _COMMANDS | _GROUPS else _COMMANDS | _GROUPS:
        if name in _GROUPS:
            app.add_typer(import_module(f"{__name__}.{_GROUPS[name]}").app, name=name)
        else:
            module, _, function = _COMMANDS[name].partition(".")
            app.command(name)(getattr(import_module(f"{__name__}.{module}"), function))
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


def main() -> None:
    # Unwinding stops child processes and removes temporary folders. SIGINT is set too, since a
    # script's background job starts with it ignored, while our replicas would still obey it.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with exits.reporting_errors():
            status = app_for("".join(sys.argv[1:2]))(prog_name="fides", standalone_mode=False)
    except _UsageError as error:
        if sys.argv[1:] in ([], *([group] for group in _GROUPS)):
            error.show()  # The help.
            sys.exit(2)
        command = error.ctx.command_path if error.ctx else "fides"
        exits.fail(2, f"fides: {error.format_message()}", f"See `{command} --help`.")
    sys.exit(status)
