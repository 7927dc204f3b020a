"""Commands for organisations that found a cluster together, or join one."""

import os
import re
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft.cli import options, usage
from fides_bft.cli.options import HERE, App, Cluster, Ordering, SpareEnclaves, Store, Trusted
from fides_bft.errors import ConfigError

if TYPE_CHECKING:
    from fides_bft.cluster.config import ReplicaSettings
    from fides_bft.cluster.plan import Plan

app = usage.App("Found a cluster among organisations. Each keeps its keys to itself.")

Exchange = Annotated[
    Path,
    typer.Argument(metavar="PUBLIC-DIR", help="The folder of files that the founders exchange."),
]
HomeFolder = Annotated[
    Path, typer.Argument(metavar="REPLICA-DIR", help="Your replica's private folder.")
]
OwnName = Annotated[
    str | None, typer.Option("--name", help="This replica's name. By default, its folder's.")
]
Service = Annotated[
    str | None,
    typer.Option(
        "--enclave",
        metavar="unix:PATH|tcp:PORT|vsock:CID:PORT",
        help="This replica's enclave service. By default, it runs a software enclave itself.",
    ),
]
Endorsements = Annotated[
    str | None,
    typer.Option(metavar="PATH|URL", help="The vendor's certificates and lists for that machine."),
]
Backup = Annotated[Path | None, typer.Option(metavar="FILE", help="A backup to start from.")]


@app.command()
def plan(
    exchange: Exchange,
    member: Annotated[list[str], typer.Option(metavar="NAME=HOST:PORT", help="One for each.")],
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The enclaves to accept. By default, software ones."),
    ] = None,
    restart: Annotated[
        str | None,
        typer.Option(metavar="sealed|rejoin", help="By default rejoin, unless software may join."),
    ] = None,
    app: App = "kv",
    store: Store = "disk",
    ordering: Ordering = None,
    trusted: Trusted = None,
    spare_enclaves: SpareEnclaves = 0,
    backup: Backup = None,
) -> None:
    """Write the plan, in a folder for the public files. Any one of the founders does this."""
    from dataclasses import replace

    from fides_bft.admin import founding, restore
    from fides_bft.attest.policy import SOFTWARE
    from fides_bft.cluster import files
    from fides_bft.cluster.plan import PLAN_FILE, Founder

    founders = []
    for entry in member:
        name, _, address = entry.partition("=")
        options.name(name, "the name in --member")
        founders.append(Founder(name, str(options.address(address, "--member")), f"{name}-admin"))
    allowed = options.read_policy(policy) if policy else SOFTWARE
    restart = restart or ("sealed" if allowed.trust == "software" else "rejoin")
    genesis_options = options.genesis_options(
        app, store, ordering, trusted, restart, spare_enclaves
    )
    if backup:
        charter = restore.signers_of(backup, None).charter
        genesis_options = replace(
            founding.GenesisOptions.restoring(backup, charter), restart=restart
        )
    with founding.all_or_nothing(exchange):
        drawn = founding.draw_up(genesis_options, founders, (), allowed, exchange)
        files.replace_text(exchange / PLAN_FILE, drawn.to_toml())
    print(f"Wrote {exchange / PLAN_FILE}. Share that folder, and have each founder run:")
    service = " --enclave ITS-SERVICE" * (restart == "rejoin" or allowed.trust != "software")
    copy = " --backup ITS-COPY" * bool(backup)
    print(f"  fides ceremony step {shlex.quote(str(exchange))} NAME{service}{copy}")


@app.command()
def step(
    exchange: Exchange,
    folder: HomeFolder,
    name: OwnName = None,
    enclave: Service = None,
    endorsements: Endorsements = None,
    backup: Backup = None,
) -> None:
    """Do as much of your part as the public files allow. It takes four runs at most."""
    from fides_bft.admin.ceremony import Ceremony, Waiting, has_founded, published
    from fides_bft.admin.new_replica import NewReplicaFolder
    from fides_bft.client.ops.trust import describe
    from fides_bft.cluster import config
    from fides_bft.cluster.plan import PLAN_FILE, Plan

    if not (folder / config.CLUSTER_FILE).exists():
        drawn, settings = (
            Plan.load(exchange / PLAN_FILE),
            _settings(folder, name, enclave, endorsements),
        )
        if settings.name not in drawn.names:
            names = ", ".join(drawn.names)
            raise ConfigError(f"the plan has no {settings.name}: give --name, from {names}")
        if drawn.charter.restart == "rejoin" and not settings.enclave:
            raise ConfigError(
                "under `rejoin` the enclave must stay up between steps: start it as a service,"
                " with `fides enclave` or from its image, and name it with --enclave"
            )
        if backup and not drawn.charter.origin:
            raise ConfigError("this plan restores no backup: get one made with --backup")
        if not folder.exists():
            print(_summary(drawn))
        with NewReplicaFolder(folder, settings, drawn.charter) as home:
            home.claim()
            outcome = Ceremony(drawn, home, exchange, backup).advance()
        if isinstance(outcome, Waiting):
            _ask_to_share(published(exchange, settings.name))
            missing = ", ".join(path.name for path in outcome.missing)
            print(f"Once {exchange} has {missing}, run this command again.")
            return
    own = config.ReplicaFolder.load(folder)
    epoch = own.cluster.epoch
    if not has_founded(exchange, own):
        raise ConfigError(
            f"{folder} belongs to cluster {epoch.cluster.hex()}, which it did not found with the"
            f" files in {exchange}: choose a new folder"
        )
    print(f"Founded cluster {epoch.cluster.hex()}.")
    _ask_to_share(published(exchange, own.name))
    print("Compare that id with every other founder's, by a channel that you trust.")
    print(describe(epoch.trust_facts()))
    print(f"Then run: fides start {shlex.quote(str(folder))}")


def join(
    folder: HomeFolder,
    address: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where others will reach it.")],
    cluster: Cluster = HERE,
    name: OwnName = None,
    enclave: Service = None,
    endorsements: Endorsements = None,
) -> None:
    """Make a new replica for a running cluster. Its card asks the members to admit it.

    Run on a replica's own folder, it keeps the keys that are there and makes a new card: for a
    move to another address, or after its enclave's sealed keys were lost.
    """
    from fides_bft.admin import joining
    from fides_bft.cluster import config

    is_own = (folder / config.CLUSTER_FILE).exists() and cluster == HERE
    known = config.Cluster.load(folder if is_own else cluster)
    settings = _settings(folder, name, enclave, endorsements)
    card = joining.apply(
        folder, known, settings, options.address(address, "--address"), time.time()
    )
    is_listed = any(member.name == settings.name for member in known.epoch.members)
    verb = f"replace {settings.name}" if is_listed else "add"
    print(f"Start it with: fides start {shlex.quote(str(folder))}")
    print(f"Then give a member {card}, which is public, to run:")
    print(f"  fides member {verb} {card.name} --as THEIR-REPLICA")


def enclave(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for any sealed keys.")],
    listen: Annotated[
        str,
        typer.Option(metavar="unix:PATH|tcp:PORT|vsock:PORT", help="Where its replica finds it."),
    ],
    platform: Annotated[
        str, typer.Option(metavar="software|sgx|nitro|tdx|snp", help="What it runs on.")
    ] = "software",
) -> None:
    """Run an enclave as a service that outlives its replica."""
    options.one_of(platform, ("software", "sgx", "nitro", "tdx", "snp"), "--platform")
    if not re.fullmatch(r"unix:.+|(tcp|vsock):[1-9][0-9]*", listen):
        raise typer.BadParameter("write unix:PATH, tcp:PORT or vsock:PORT", param_hint="--listen")
    # In place of this process, so that it holds no code but its own.
    command = [sys.executable, "-P", "-m", "fides_bft.enclave", platform, str(folder), listen]
    os.execv(sys.executable, command)


def _ask_to_share(paths: list[Path]) -> None:
    print(f"See that the other founders have {', '.join(map(str, paths))}.")


def _settings(
    folder: Path, name: str | None, service: str | None, endorsements: str | None
) -> "ReplicaSettings":
    """Those given, and for the rest any that the folder has."""
    from fides_bft.cluster.config import REPLICA_FILE, ReplicaSettings

    had = ReplicaSettings.load(folder) if (folder / REPLICA_FILE).exists() else None
    # The replica takes paths from its own folder, and these are from the current one.
    if service and service.startswith("unix:"):
        service = f"unix:{Path(service.removeprefix('unix:')).absolute()}"
    if endorsements and "://" not in endorsements:
        endorsements = str(Path(endorsements).absolute())
    return ReplicaSettings(
        options.name(name or (had.name if had else folder.resolve().name), "--name"),
        app_path=str(Path.cwd()),
        enclave=service or (had.enclave if had else None),
        endorsements=endorsements,
    )


def _summary(drawn: "Plan") -> str:
    from fides_bft.base.codec import printable

    charter, clients = drawn.charter, [f"{c.name} ({c.role})" for c in drawn.clients]
    trust = f"trusting {drawn.policy.trust} enclaves for {charter.trusted}"
    trust = "with no enclaves" if charter.trusted == "none" else trust
    return (
        f"The plan: {', '.join(drawn.names)} run {printable(charter.app)} under"
        f" `{charter.restart}`, {trust}"
        + (f", for the clients {', '.join(clients)} too." if clients else ".")
    )
