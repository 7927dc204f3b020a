"""`fides restore --unverified`: a new cluster from one replica's folder, and an account of it."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import typer

from fides_bft.admin import founding
from fides_bft.admin.restore import Show
from fides_bft.base.codec import printable
from fides_bft.cluster.config import CLUSTER_FILE, REPLICA_FILE, Cluster
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.offline_replay import Recovered
from fides_bft.server.salvage import Salvage

PARTIAL_STATUS = 3
"""The exit status when the cluster was made, but from data that is not whole."""
_SHOWN_LINES = 10

Found = Callable[[Path, Path, Epoch, str | None], Cluster]
"""Founds a cluster in a folder, given a backup, the old epoch, and the application's folder."""


def check_source(source: Path, unverified: bool, signed_by: Path | None) -> None:
    is_replica = (source / REPLICA_FILE).exists()
    if unverified and signed_by:
        rule = "no members have signed what one replica holds, so it cannot go with --unverified"
        raise typer.BadParameter(rule, param_hint="--signed-by")
    if unverified and source.is_file():
        raise ConfigError(
            f"{source} is a file, and --unverified takes a replica's folder: leave it out to"
            " restore a backup"
        )
    if is_replica and not unverified:
        raise ConfigError(
            f"{source} is a replica's folder, and no backup. Add --unverified to take all that it"
            " holds on its word alone: no other member vouches for that, and it may lack writes"
        )
    if not is_replica and (source / CLUSTER_FILE).exists():
        raise ConfigError(
            f"{source} is a cluster's folder: name a file that `fides backup` made, or one"
            " replica's folder with --unverified"
        )


def restore(source: Path, folder: Path, found: Found, show: Show) -> tuple[Cluster, Recovered]:
    salvage = Salvage(source, show)
    parts = source, source / "data", source / "data" / "store"
    if any(folder.resolve().is_relative_to(part.resolve()) for part in parts):
        raise ConfigError(f"{folder} is within {source}, which must stay as it is: choose another")
    # Within the new folder, since that is the one place known to have room and to be ours.
    with founding.all_or_nothing(folder), tempfile.TemporaryDirectory(dir=folder) as scratch:
        backup, made = Path(scratch, "backup"), Path(scratch, "cluster")
        recovered = salvage.write(backup)
        cluster = found(made, backup, recovered.epoch, salvage.app_path)
        for path in sorted(made.iterdir(), key=lambda path: path.name == CLUSTER_FILE):
            path.rename(folder / path.name)
    return cluster, recovered


def report(source: Path, recovered: Recovered) -> None:
    old = recovered.epoch
    print(
        f"Recovered {'part of the data, up to ' if recovered.gaps else ''}commit"
        f" {recovered.position} of cluster {old.cluster.hex()}, which runs"
        f" {printable(old.charter.app)}."
    )
    for line in _some(recovered.damage):
        print(f"Went on despite damage: {line}")
    print(f"Requests past that commit: {recovered.unordered} applied, {recovered.left} left.")
    if recovered.unordered:
        print("The lost replicas may have applied those in another order, or not at all.")
    if recovered.left:
        print("Those left come after something that is missing, or are no longer valid.")
    print(
        f"Nothing was verified: this is the word of {source} alone, and any write that never"
        " reached it is missing."
    )
    if old.clients:
        print("Each client has a new key, in NAME.key. The old keys no longer work.")


def exit_if_partial(recovered: Recovered) -> None:
    sys.stdout.flush()
    for line in _some(recovered.gaps):
        print(f"fides: incomplete: {line}", file=sys.stderr)
    if recovered.gaps:
        remedy = "Keep the replica's folder, and try any other that is left"
        print(f"fides: the new cluster may lack acknowledged writes. {remedy}", file=sys.stderr)
        raise typer.Exit(PARTIAL_STATUS)


def _some(lines: list[str]) -> list[str]:
    more = [f"and {len(lines) - _SHOWN_LINES} more"] if len(lines) > _SHOWN_LINES else []
    return lines[:_SHOWN_LINES] + more
