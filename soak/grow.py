"""`python -m soak.grow`."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer

from fides_bft import kv
from fides_bft.admin.local import LocalCluster
from fides_bft.cli import options
from fides_bft.cli.options import Ordering
from fides_bft.cli.scratch import scratch_cluster, wait_until_level
from fides_bft.lab.harness.load import random_pairs
from fides_bft.limits import MIB
from fides_bft.net import loops
from soak import common, usage
from soak.common import JsonFile, SoakError

MOST_MEMORY_BYTES = 1024 * MIB
MOST_RESTART_S = 10.0

_BATCH, _CALLERS = 1000, 32


@dataclass(frozen=True)
class Replica:
    name: str
    resident_bytes: int
    """With its enclave, when the inserts ended."""
    peak_bytes: int
    """During the inserts and the restarts."""
    disk_bytes: int
    restart_s: float
    """From `kill -9` until it is ready and level with the others."""


@dataclass(frozen=True)
class Stage:
    keys: int
    replicas: list[Replica]
    restart_all_s: float


def grow(
    small: Annotated[int, typer.Option(min=1, help="Keys at the first stop.")] = 300_000,
    large: Annotated[int, typer.Option(min=2, help="Keys at the second.")] = 3_000_000,
    ordering: Ordering = None,
    json_file: JsonFile = None,
) -> None:
    """Insert random 50-byte pairs on disk. At two sizes, measure memory and restarts."""
    if large <= small:
        raise typer.BadParameter("--large must be more than --small")
    plan = {"ordering": options.ordering_or_default(ordering), "store": "disk"}
    common.check_writable(json_file)
    stages: list[Stage] = []
    witnesses: dict[bytes, bytes] = {}
    with scratch_cluster(3, **plan) as cluster:
        for before, keys in ((0, small), (small, large)):
            witnesses |= loops.run(_insert(cluster.folder, keys - before))
            stages.append(_measure(cluster, keys))
            with kv.Client(cluster.folder, timeout=60) as db:
                if db.get_many(witnesses) != list(witnesses.values()):
                    raise SoakError(f"acknowledged keys were lost in the restarts at {keys:,} keys")
    rows: list[Sequence[object]] = [
        ("killed", "keys", "resident MiB", "peak MiB", "disk MiB", "restart s")
    ]
    for stage in stages:
        for one in stage.replicas:
            sizes = (size // MIB for size in (one.resident_bytes, one.peak_bytes, one.disk_bytes))
            rows.append((one.name, stage.keys, *sizes, f"{one.restart_s:.2f}"))
        rows.append(("all", stage.keys, "", "", "", f"{stage.restart_all_s:.2f}"))
    common.print_table(rows)
    failures = [failure for stage in stages for failure in judge(stage)]
    common.conclude(plan | {"stages": list(map(asdict, stages))}, failures, json_file)


def judge(stage: Stage) -> list[str]:
    restarts_s = {one.name: one.restart_s for one in stage.replicas} | {"all": stage.restart_all_s}
    return [
        f"at {stage.keys:,} keys {one.name} used {one.peak_bytes // MIB} MiB"
        for one in stage.replicas
        if one.peak_bytes >= MOST_MEMORY_BYTES
    ] + [
        f"at {stage.keys:,} keys restarting {name} took {seconds:.1f} s"
        for name, seconds in restarts_s.items()
        if seconds >= MOST_RESTART_S
    ]


async def _insert(folder: Path, count: int) -> dict[bytes, bytes]:
    """Returns one pair of each batch, to look for later."""
    sizes = (min(_BATCH, count - start) for start in range(0, count, _BATCH))
    witnesses: dict[bytes, bytes] = {}

    async def write(db: kv.AsyncClient) -> None:
        for size in sizes:
            pairs = random_pairs(size)
            await db.put_many(pairs)
            witnesses.update(pairs[:1])

    async with kv.AsyncClient(folder, timeout=60) as db:
        await asyncio.gather(*(write(db) for _ in range(_CALLERS)))
    return witnesses


def _measure(cluster: LocalCluster, keys: int) -> Stage:
    everyone = range(len(cluster.names))
    wait_until_level(cluster)
    samples, restarts_s = [usage.of_cluster(cluster)], []
    for victims in (*([index] for index in everyone), everyone):
        restarts_s.append(_restart_s(cluster, victims))
        samples.append(usage.of_cluster(cluster))
    replicas = [
        Replica(
            cluster.names[index],
            samples[0][index].resident_bytes,
            max(sample[index].peak_bytes for sample in samples),
            samples[0][index].disk_bytes,
            restarts_s[index],
        )
        for index in everyone
    ]
    return Stage(keys, replicas, restarts_s[-1])


def _restart_s(cluster: LocalCluster, victims: Sequence[int]) -> float:
    commit = wait_until_level(cluster)[0]["commit"]
    began_s = time.monotonic()
    for index in victims:
        cluster.processes[index].kill()
    for index in victims:
        cluster.kill(index)
        cluster.start(index)
    rows = wait_until_level(cluster)
    if rows[0]["commit"] < commit:
        raise SoakError(f"a restart went back from commit {commit} to {rows[0]['commit']}")
    if len({row["digest"] for row in rows}) > 1:
        raise SoakError("the replicas' digests differ after a restart")
    return round(time.monotonic() - began_s, 3)


if __name__ == "__main__":
    common.main(grow)
