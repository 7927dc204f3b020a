"""Commands that make, run and inspect a cluster."""

import contextlib
import json
import shlex
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from fides_bft.cli import options
from fides_bft.cli.options import HERE, Cluster, Json, Key, Ordering, Replicas, Store, Timeout
from fides_bft.errors import ConfigError, FidesError

Folder = Annotated[Path, typer.Argument(metavar="DIR")]

_TRUST = (
    "Software enclaves: this survives {faults} crashed or lying of {size} replicas, but not"
    " someone who can read or restart an enclave."
)


def init(
    folder: Folder,
    replicas: Replicas = 3,
    host: Annotated[str, typer.Option(help="The address of every replica.")] = "127.0.0.1",
    base_port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, metavar="P", help="The first port. By default, a free one."),
    ] = None,
    app: Annotated[str, typer.Option(metavar="kv|MODULE:CLASS", help="The state machine.")] = "kv",
    store: Store = "disk",
    ordering: Ordering = None,
    trusted: Annotated[str, typer.Option(help="The enclave's components.")] = "mc,rac,rng",
    restart: Annotated[str, typer.Option(help="How an enclave restarts.")] = "sealed",
    client: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME:ROLE", help="Also make NAME.key, as read, write or admin."),
    ] = None,
) -> None:
    """Make a new cluster's keys and settings."""
    import msgspec

    from fides_bft.address import Address
    from fides_bft.cluster import founding, local
    from fides_bft.genesis import Name
    from fides_bft.server.apps import find_app

    try:
        first = Address.parse(str(Address(host.strip("[]"), base_port or 1)))
        Address.parse(str(Address(first.host, first.port + replicas - 1)))
    except ConfigError as error:
        raise typer.BadParameter(str(error), param_hint="--host or --base-port") from None
    port = base_port or local.free_addresses(replicas)[0].port
    clients = [(name, role) for name, _, role in (entry.partition(":") for entry in client or ())]
    for name, role in clients:
        try:
            msgspec.convert(name, Name)
        except msgspec.ValidationError:
            rule = "use up to 63 letters, digits, '.', '_' or '-', and start with a letter or digit"
            raise typer.BadParameter(rule, param_hint="the name in --client") from None
        options.one_of(role, ("read", "write", "admin"), "the role in --client")
    plan = founding.Plan(
        [Address(first.host, port + index) for index in range(replicas)],
        app,
        options.one_of(store, ("disk", "memory"), "--store"),
        options.ordering_or_default(ordering),
        options.one_of(trusted, ("mc,rac,rng",), "--trusted"),
        options.one_of(restart, ("sealed",), "--restart"),
        clients,
        app_path=str(Path.cwd()) if ":" in app else None,
    )
    find_app(app, store, [Path.cwd()])
    committee = founding.found(folder, plan).genesis.committee
    print(f"Made a cluster in {folder}, from port {port}.")
    print(_TRUST.format(faults=committee.faults, size=committee.size))
    print(f"Run it with: fides up {shlex.quote(str(folder))}")


def up(folder: Folder) -> None:
    """Run every replica of a local cluster, until Ctrl-C."""
    with contextlib.suppress(KeyboardInterrupt):
        from fides_bft.cluster.local import LocalCluster

        _check_quorum_can_start(folder)
        with LocalCluster(folder, quiet=False) as cluster:
            # Even without a quorum: those that ended may be running again, under `fides start`.
            while cluster.processes:
                time.sleep(0.1)
                for index, process in list(cluster.processes.items()):
                    if process.poll() is not None:
                        cluster.kill(index)
                        name = cluster.names[index]
                        home = shlex.quote(str(folder / name))
                        print(f"{name} ended. To restart it: fides start {home}", file=sys.stderr)
        raise FidesError("every replica that this command started has ended")


def _check_quorum_can_start(folder: Path) -> None:
    """So that a mistake is reported once, and not by every replica."""
    from fides_bft.cluster import config
    from fides_bft.server.run import check_replica

    if (folder / config.REPLICA_FILE).exists():
        raise ConfigError(f"{folder} is one replica's folder: run it with `fides start`")
    genesis, errors = config.Cluster.load(folder).genesis, []
    for member in genesis.members:
        try:
            check_replica(folder / member.name)
        except ConfigError as error:
            errors.append(error)
    if len(genesis.members) - len(errors) < genesis.committee.quorum:
        raise errors[0]


def start(folder: Annotated[Path, typer.Argument(metavar="DIR/replica-N")]) -> None:
    """Run one replica with its enclave, until Ctrl-C."""
    with contextlib.suppress(KeyboardInterrupt):
        from fides_bft.server.run import run_replica

        run_replica(folder)


def status(
    cluster: Cluster = HERE, key: Key = None, timeout: Timeout = 2.0, as_json: Json = False
) -> None:
    """Show how each replica stands. Exits with 0 only if a quorum can commit."""
    import uvloop

    from fides_bft.client import status
    from fides_bft.client.connection import Settings

    report = uvloop.run(status.status(Settings.load(cluster, key, timeout)))
    print(json.dumps(report) if as_json else _table(report))
    if not report["ready"]:
        missing = [row["name"] for row in report["replicas"] if not row["up"]]
        unready = [row["name"] for row in report["replicas"] if row["trouble"]]
        cause = f"{', '.join(missing)} down" if missing else f"{', '.join(unready)} not ready"
        raise FidesError(f"no quorum of {report['quorum']} can commit, with {cause}")


def _table(report: dict[str, Any]) -> str:
    rows = [["REPLICA", "ADDRESS", "ROUND", "COMMIT", "DIGEST", "STATE"]]
    for row in report["replicas"]:
        figures = [row["round"], row["commit"], row["digest"][:16]] if row["up"] else "---"
        state = (row["trouble"] or "ready") if row["up"] else f"down: {row['trouble']}"
        rows.append([row["name"], row["address"], *map(str, figures), state])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    verdict = "Ready" if report["ready"] else "Not ready"
    trust = _TRUST.format(faults=report["faults"], size=len(report["replicas"]))
    return "\n".join([*lines, "", f"{verdict}, in epoch {report['epoch']}.", trust])
