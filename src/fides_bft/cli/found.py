"""Commands that make a new cluster."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft.cli import options
from fides_bft.cli.options import Folder, Ordering, Replicas, Store
from fides_bft.errors import ConfigError

if TYPE_CHECKING:
    from fides_bft.address import Address
    from fides_bft.cluster.config import Cluster

Host = Annotated[str, typer.Option(help="The address of every replica.")]
BasePort = Annotated[
    int | None,
    typer.Option(min=1, max=65535, metavar="P", help="The first port. By default, a free one."),
]


def init(
    folder: Folder,
    replicas: Replicas = 3,
    host: Host = "127.0.0.1",
    base_port: BasePort = None,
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
    from fides_bft.cluster import founding
    from fides_bft.server.apps import find_app

    plan = founding.Plan(
        _addresses(replicas, host, base_port),
        app,
        options.one_of(store, ("disk", "memory"), "--store"),
        options.ordering_or_default(ordering),
        options.one_of(trusted, ("mc,rac,rng",), "--trusted"),
        options.one_of(restart, ("sealed",), "--restart"),
        [_name_and_role(entry) for entry in client or ()],
        _app_path(app),
    )
    find_app(app, store, [Path.cwd()])
    _announce(folder, founding.found(folder, plan))


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    folder: Folder,
    replicas: Annotated[
        int | None, typer.Option(min=1, max=100, help="By default, as many as before.")
    ] = None,
    host: Host = "127.0.0.1",
    base_port: BasePort = None,
    signed_by: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Accept only what the members in this cluster.toml signed."
        ),
    ] = None,
) -> None:
    """Make a new cluster, with new keys, that starts from a backup."""
    from fides_bft.cluster import founding
    from fides_bft.cluster.restore import open_backup
    from fides_bft.codec import printable

    with open_backup(file, signed_by) as (old, origin):
        plan = founding.Plan(
            _addresses(replicas or len(old.members), host, base_port),
            old.app,
            old.store,
            old.ordering,
            old.trusted,
            old.restart,
            [(client.name, client.role) for client in old.clients if client.name != "client"],
            _app_path(old.app),
            old.horizon_rounds,
            old.checkpoint_bytes,
        )
        cluster = founding.found(folder, plan, origin)
    app = printable(old.app)
    print(f"Restored commit {origin.position} of cluster {old.id.hex()}, which runs {app}.")
    _announce(folder, cluster)


def _addresses(replicas: int, host: str, base_port: int | None) -> list["Address"]:
    from fides_bft.address import Address
    from fides_bft.cluster.local import free_addresses

    port = base_port or free_addresses(replicas)[0].port
    try:
        return [Address.parse(str(Address(host.strip("[]"), port + i))) for i in range(replicas)]
    except ConfigError as error:
        raise typer.BadParameter(str(error), param_hint="--host or --base-port") from None


def _name_and_role(entry: str) -> tuple[str, str]:
    import msgspec

    from fides_bft.genesis import Name

    name, _, role = entry.partition(":")
    try:
        msgspec.convert(name, Name)
    except msgspec.ValidationError:
        rule = "use up to 63 letters, digits, '.', '_' or '-', and start with a letter or digit"
        raise typer.BadParameter(rule, param_hint="the name in --client") from None
    return name, options.one_of(role, ("read", "write", "admin"), "the role in --client")


def _app_path(app: str) -> str | None:
    return str(Path.cwd()) if ":" in app else None


def _announce(folder: Path, cluster: "Cluster") -> None:
    committee = cluster.genesis.committee
    print(f"Made a cluster in {folder}, from port {cluster.addresses[0].port}.")
    print(options.TRUST.format(faults=committee.faults, size=committee.size))
    print(f"Run it with: fides up {shlex.quote(str(folder))}")
