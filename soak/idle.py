"""`python -m soak.idle`."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer

from fides_bft import kv
from fides_bft.admin.local import LocalCluster
from fides_bft.cli import options
from fides_bft.cli.options import Ordering, Replicas, Store
from fides_bft.cli.scratch import scratch_cluster, wait_until_level
from fides_bft.lab.harness.load import random_pairs
from soak import common, usage
from soak.common import JsonFile

MOST_CPU_PERCENT = 1.0

_SETTLE_S = 2.0
"""For the rounds that follow the last commit."""


@dataclass(frozen=True)
class Replica:
    name: str
    cpu_percent: float
    """Of one core, with its enclave."""
    disk_growth_bytes: int
    files_written: int
    """The log is laid out ahead of its records, so writing to it need not make it longer."""


def idle(
    seconds: Annotated[float, typer.Option(min=1)] = 30,
    replicas: Replicas = 3,
    ordering: Ordering = None,
    store: Store = "disk",
    json_file: JsonFile = None,
) -> None:
    """Write a little, then measure CPU and disk while a client stays connected and silent."""
    plan = {
        "ordering": options.ordering_or_default(ordering),
        "store": options.one_of(store, ("disk", "memory"), "--store"),
    }
    common.check_writable(json_file)
    with scratch_cluster(replicas, **plan) as cluster, kv.Client(cluster.folder, timeout=60) as db:
        for _ in range(20):
            db.put_many(random_pairs(500))
        wait_until_level(cluster)
        time.sleep(_SETTLE_S)
        measured = _measure(cluster, seconds)
    rows = [
        (r.name, f"{r.cpu_percent:.2f}", r.disk_growth_bytes, r.files_written) for r in measured
    ]
    common.print_table([("replica", "% of a core", "disk growth, bytes", "files written"), *rows])
    figures = {"seconds": seconds, "replicas": list(map(asdict, measured))}
    common.conclude(plan | figures, [text for one in measured for text in judge(one)], json_file)


def judge(replica: Replica) -> list[str]:
    failures = []
    if replica.cpu_percent >= MOST_CPU_PERCENT:
        failures.append(f"{replica.name} used {replica.cpu_percent:.2f}% of a core")
    if replica.disk_growth_bytes > 0:
        failures.append(f"{replica.name} grew by {replica.disk_growth_bytes} bytes on disk")
    elif replica.files_written:
        failures.append(f"{replica.name} wrote to {replica.files_written} files")
    return failures


def _measure(cluster: LocalCluster, seconds: float) -> list[Replica]:
    began_s, before = time.monotonic(), usage.of_cluster(cluster)
    headers = [_headers(cluster.folder / name) for name in cluster.names]
    time.sleep(seconds)
    elapsed_s, after = time.monotonic() - began_s, usage.of_cluster(cluster)
    return [
        Replica(
            name,
            round(100 * (new.cpu_s - old.cpu_s) / elapsed_s, 2),
            new.disk_bytes - old.disk_bytes,
            len(_headers(cluster.folder / name) - old_headers),
        )
        for name, old, new, old_headers in zip(cluster.names, before, after, headers, strict=True)
    ]


def _headers(folder: Path) -> set[tuple[Path, int]]:
    return {(path, stat.st_mtime_ns) for path, stat in usage.files(folder)}


if __name__ == "__main__":
    common.main(idle)
