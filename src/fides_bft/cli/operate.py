"""Commands that run and inspect a cluster."""

import contextlib
import json
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fides_bft.base import versions
from fides_bft.cli import options
from fides_bft.cli.options import (
    HERE,
    Cluster,
    Json,
    Key,
    LogFormat,
    Timeout,
)
from fides_bft.errors import ConfigError, FidesError

if TYPE_CHECKING:
    from fides_bft.client.ops.status import Reports


def up(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder from `fides init`.")],
    log_format: LogFormat = "text",
) -> None:
    """Run every replica of a local cluster, until Ctrl-C."""
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        from fides_bft.admin.local import LocalCluster
        from fides_bft.server.output import Log

        stack.enter_context(Log(log_format))
        _check_quorum_can_start(folder)
        with LocalCluster(folder, quiet=False, log_format=log_format) as cluster:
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
    from fides_bft.admin.local import newest_epoch
    from fides_bft.cluster import config
    from fides_bft.server.run import check_replica

    if (folder / config.REPLICA_FILE).exists():
        raise ConfigError(f"{folder} is one replica's folder: run it with `fides start`")
    epoch, errors = newest_epoch(folder), []
    for member in epoch.members:
        try:
            check_replica(folder / member.name)
        except ConfigError as error:
            errors.append(error)
    if len(epoch.members) - len(errors) < epoch.committee.quorum:
        raise errors[0]


def start(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR/replica-N", help="The replica's own folder.")
    ],
    metrics: Annotated[
        str | None,
        typer.Option(
            envvar="FIDES_METRICS",
            metavar="HOST:PORT",
            help="Serve /metrics, /livez and /readyz there, to anyone who can reach it.",
        ),
    ] = None,
    log_format: LogFormat = "text",
) -> None:
    """Run one replica with its enclave, until Ctrl-C."""
    address = None if metrics is None else options.address(metrics, "--metrics")
    with contextlib.suppress(KeyboardInterrupt):
        from fides_bft.server.run import run_replica

        run_replica(folder, address, log_format)


def status(
    cluster: Cluster = HERE, key: Key = None, timeout: Timeout = 2.0, as_json: Json = False
) -> None:
    """Show each replica, and how many more may fail. Exits with 0 only if a quorum can commit."""
    from fides_bft.client.ops import status
    from fides_bft.client.settings import Settings
    from fides_bft.net import loops

    found = loops.run(status.reports(Settings.load(cluster, key, timeout)))
    report = status.summary(found)
    print(json.dumps(report) if as_json else _text(found, report["replicas"]))
    if not report["ready"]:
        missing = [row["name"] for row in report["replicas"] if not row["up"]]
        unready = [row["name"] for row in report["replicas"] if row["trouble"]]
        cause = f"{', '.join(missing)} down" if missing else f"{', '.join(unready)} not ready"
        remedy = "start them with `fides up` or `fides start`" if missing else "see their logs"
        raise FidesError(f"no quorum of {report['quorum']} can commit, with {cause}: {remedy}")


def _text(found: "Reports", rows: list[dict[str, Any]]) -> str:
    from fides_bft.base.codec import printable
    from fides_bft.client.ops import wording

    epoch, health = found.cluster.epoch, found.health
    states = [["REPLICA", "ADDRESS", "ROUND", "COMMIT", "DIGEST", "PHASE", "STATE"]]
    details = [["REPLICA", *map(str.upper, wording.DETAILS)]]
    for member, row in zip(epoch.members, rows, strict=True):
        figures = [row["round"], row["commit"], row["digest"][:16]] if row["up"] else "---"
        state = (row["trouble"] or "ready") if row["up"] else f"down: {row['trouble']}"
        states.append([row["name"], row["address"], *map(str, figures), row["phase"] or "-", state])
        details.append([row["name"], *wording.details(found.details.get(member.key))])
    lines = [options.table(states), "", options.table(details), wording.SIZES, ""]
    lines += [f"Slow call on {row['name']}: {row['slow_call']}" for row in rows if row["slow_call"]]
    verdict = "Ready but degraded" if health.is_degraded else "Ready"
    lines += [
        f"{verdict if health.has_quorum else 'Not ready'}, in epoch {epoch.number}."
        f" {wording.spare(health)}",
        f"Application: {printable(epoch.charter.app)}.",
    ]
    if epoch.protocol < versions.LATEST:
        lines.append(
            f"Protocol version {epoch.protocol}: `fides member upgrade` moves to {versions.LATEST}."
        )
    return "\n".join([*lines, wording.trust_left(health)])
