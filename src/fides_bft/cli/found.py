"""Commands that make a new cluster."""

import ipaddress
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.cli import options
from fides_bft.cli.options import App, Ordering, Replicas, SpareEnclaves, Store, Trusted
from fides_bft.errors import ConfigError

if TYPE_CHECKING:
    from fides_bft.cluster.config import Cluster
    from fides_bft.membership.epoch import Epoch

_SHARED_PORT = 7400
"""For replicas on several machines, where a port that is free on this one means nothing."""

NewFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]
Hosts = Annotated[
    list[str] | None,
    typer.Option(
        "--host",
        metavar="HOST",
        help="Where every replica runs: by default 127.0.0.1. Or repeat it, once for each replica.",
    ),
]
BasePort = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=65535,
        metavar="P",
        help=f"Each host's first port. By default a free one, or {_SHARED_PORT} on several hosts.",
    ),
]


def init(
    folder: NewFolder,
    replicas: Replicas = None,
    hosts: Hosts = None,
    base_port: BasePort = None,
    app: App = "kv",
    store: Store = "disk",
    ordering: Ordering = None,
    trusted: Trusted = None,
    spare_enclaves: SpareEnclaves = 0,
    restart: Annotated[
        str, typer.Option(metavar="sealed|rejoin", help="How an enclave restarts.")
    ] = "sealed",
    client: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME:ROLE", help="Also make NAME.key, as read, write or admin."),
    ] = None,
) -> None:
    """Make a new cluster's keys and settings, all on this machine."""
    from fides_bft.admin import founding
    from fides_bft.server.apps import find_app

    genesis_options = options.genesis_options(
        app, store, ordering, trusted, restart, spare_enclaves
    )
    usual = options.least_replicas(genesis_options.trusted, spare_enclaves)
    addresses = _addresses(_host_of_each(hosts, replicas, usual), base_port)
    clients = [_name_and_role(entry) for entry in client or ()]
    find_app(app, store, [Path.cwd()])
    _announce(folder, founding.found(folder, addresses, genesis_options, clients, _app_path(app)))


def restore(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A file from `fides backup`, or with --unverified a stopped replica's folder.",
        ),
    ],
    folder: NewFolder,
    replicas: Annotated[
        int | None,
        typer.Option(
            min=1, max=limits.INIT_REPLICAS, help="By default as many as before, or as --host."
        ),
    ] = None,
    hosts: Hosts = None,
    base_port: BasePort = None,
    signed_by: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Accept only what the members in this cluster.toml signed."
        ),
    ] = None,
    unverified: Annotated[
        bool,
        typer.Option(
            "--unverified", help="Start from all that one replica holds, on its word alone."
        ),
    ] = False,
) -> None:
    """Make a new cluster, with new keys, that starts from a backup or from one replica's data."""
    from fides_bft.admin import founding
    from fides_bft.admin.restore import position_of, signers_of
    from fides_bft.base.codec import printable
    from fides_bft.cli import progress, salvage
    from fides_bft.cluster.config import Cluster

    def found(target: Path, backup: Path, old: "Epoch", app_path: str | None) -> Cluster:
        return founding.found(
            target,
            _addresses(_host_of_each(hosts, replicas, len(old.members)), base_port),
            founding.GenesisOptions.restoring(backup, old.charter),
            [(client.name, client.role) for client in old.clients if client.name != "client"],
            app_path,
            show,
        )

    salvage.check_source(file, unverified, signed_by)
    if unverified:
        _host_of_each(hosts, replicas, 1)  # A slip in these should not cost a whole replay.
        with progress.showing("bytes") as show:
            cluster, recovered = salvage.restore(file, folder, found, show)
        salvage.report(file, recovered)
        _announce(folder, cluster)
        salvage.exit_if_partial(recovered)
        return
    old = signers_of(file, Cluster.load(signed_by).epoch if signed_by else None)
    with progress.showing("bytes") as show:
        cluster = found(folder, file, old, _app_path(old.charter.app))
    app = printable(old.charter.app)
    print(f"Restored commit {position_of(file)} of cluster {old.cluster.hex()}, which runs {app}.")
    _announce(folder, cluster)


def _host_of_each(given: list[str] | None, replicas: int | None, usual: int) -> list[str]:
    hosts = [_host(text) for text in given or ["127.0.0.1"]]
    if len(hosts) == 1:
        return hosts * (replicas or usual)
    if len(hosts) > limits.INIT_REPLICAS:
        raise typer.BadParameter(
            f"give it at most {limits.INIT_REPLICAS} times", param_hint="--host"
        )
    if replicas not in (None, len(hosts)):
        rule = f"give it once, or once for each of the {replicas} replicas, not {len(hosts)} times"
        raise typer.BadParameter(rule, param_hint="--host")
    return hosts


def _host(text: str) -> str:
    host = text.strip("[]")
    try:
        if ":" in host:  # Else HOST:PORT would pass for an IPv6 address.
            ipaddress.IPv6Address(host)
        return Address.parse(str(Address(host, _SHARED_PORT))).host
    except (ValueError, ConfigError):
        rule = f"{text!r} is no host: give one name or IP address each time, with no port"
        raise typer.BadParameter(rule, param_hint="--host") from None


def _addresses(hosts: list[str], base_port: int | None) -> list[Address]:
    """Replicas that share a host take consecutive ports."""
    from fides_bft.admin.local import free_addresses

    names = [host.lower() for host in hosts]
    port = base_port or (_SHARED_PORT if _several(hosts) else free_addresses(len(hosts))[0].port)
    return [
        options.address(str(Address(host, port + names[:i].count(names[i]))), "--base-port")
        for i, host in enumerate(hosts)
    ]


def _several(hosts: Iterable[str]) -> bool:
    return len({host.lower() for host in hosts}) > 1


def _name_and_role(entry: str) -> tuple[str, str]:
    name, _, role = entry.partition(":")
    options.name(name, "the name in --client")
    return name, options.one_of(role, options.ROLES, "the role in --client")


def _app_path(app: str) -> str | None:
    return str(Path.cwd()) if ":" in app else None


def _announce(folder: Path, cluster: "Cluster") -> None:
    from fides_bft.client.ops.trust import describe

    print(f"Made a cluster in {folder}, from port {cluster.addresses[0].port}.")
    print(describe(cluster.epoch.trust_facts()))
    if not _several(address.host for address in cluster.addresses):
        print(f"Run it with: fides up {shlex.quote(str(folder))}")
        return
    print("Move each replica's folder to its machine, keep no copy, and run it there:")
    for member, address in zip(cluster.epoch.members, cluster.addresses, strict=True):
        print(f"  on {address.host}: fides start {member.name}")
