"""`python -m soak.overwrite`."""

import asyncio
import itertools
import random
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Annotated

import typer

from fides_bft import kv
from fides_bft.admin.local import LocalCluster
from fides_bft.cli import options
from fides_bft.cli.options import Ordering, Store
from fides_bft.cli.scratch import scratch_cluster, wait_until_level
from fides_bft.lab.harness.load import KEY_BYTES, VALUE_BYTES
from fides_bft.limits import MIB
from fides_bft.net import loops
from soak import common, usage
from soak.common import JsonFile, SoakError

LEAST_SPEED = 0.9
"""Of the last window, against the second. The first warms up."""

MOST_GROWTH = 1.1
"""Of the peak in the run's last third, against that in the third before. Disk use is a sawtooth."""

_BATCH, _CALLERS, _SAMPLE_S = 1000, 32, 0.25


@dataclass(frozen=True)
class Window:
    throughput: float
    memory_bytes: list[int]
    """Each replica's peak, with its enclave."""
    disk_bytes: list[int]


def overwrite(
    minutes: Annotated[float, typer.Option(min=0.01)] = 15,
    window_s: Annotated[float, typer.Option(min=1, help="Seconds in each row.")] = 60,
    keys: Annotated[int, typer.Option(min=1, max=10_000_000)] = 100_000,
    ordering: Ordering = None,
    store: Store = "disk",
    json_file: JsonFile = None,
) -> None:
    """Overwrite a fixed set of keys at full speed. Memory, disk and speed must level off."""
    count = round(60 * minutes / window_s)
    if count < 3:
        raise typer.BadParameter("a verdict needs three windows: raise --minutes or cut --window-s")
    plan = {
        "ordering": options.ordering_or_default(ordering),
        "store": options.one_of(store, ("disk", "memory"), "--store"),
    }
    common.check_writable(json_file)
    print(f"{'until s':>7}  {'puts/s':>9}  {'peak memory, MiB':>20}  {'peak disk, MiB':>20}")
    with scratch_cluster(3, **plan) as cluster:
        windows = loops.run(_measure(cluster, keys, count, window_s))
        if len({row["digest"] for row in wait_until_level(cluster)}) > 1:
            raise SoakError("the replicas' digests differ")
    ratios, failures = judge(windows)
    print(
        f"last window against the second: speed {ratios['speed']:.0%}. Last third against the one"
        f" before: memory {ratios['memory']:.0%}, disk {ratios['disk']:.0%}"
    )
    figures = {"keys": keys, "window_s": window_s, "ratios": ratios}
    common.conclude(plan | figures | {"windows": list(map(asdict, windows))}, failures, json_file)


def judge(windows: Sequence[Window]) -> tuple[dict[str, float], list[str]]:
    third = len(windows) // 3

    def growth(peaks: list[list[int]]) -> float:
        """Of the replica that grew most."""
        series: Iterable[Sequence[int]] = zip(*peaks, strict=True)
        return max(max(one[-third:]) / max(one[-2 * third : -third]) for one in series)

    second = windows[1].throughput
    ratios = {
        "speed": windows[-1].throughput / second if second else 0.0,
        "memory": growth([window.memory_bytes for window in windows]),
        "disk": growth([window.disk_bytes for window in windows]),
    }
    failures = [
        f"{name} has not levelled off: its peak grew by {ratios[name] - 1:.0%}"
        for name in ("memory", "disk")
        if ratios[name] > MOST_GROWTH
    ]
    if ratios["speed"] < LEAST_SPEED:
        failures.append(f"the last window ran at {ratios['speed']:.0%} of the second's speed")
    return ratios, failures


async def _measure(cluster: LocalCluster, keys: int, count: int, window_s: float) -> list[Window]:
    names = [random.randbytes(KEY_BYTES) for _ in range(keys)]
    batches = itertools.cycle(names[start : start + _BATCH] for start in range(0, keys, _BATCH))
    windows: list[Window] = []
    written = 0

    async def write(db: kv.AsyncClient) -> None:
        nonlocal written
        while len(windows) < count:
            pairs = dict.fromkeys(next(batches), random.randbytes(VALUE_BYTES))
            await db.put_many(pairs)
            written += len(pairs)

    async def watch() -> None:
        while len(windows) < count:
            began_s, before, samples = time.monotonic(), written, []
            while time.monotonic() < began_s + window_s:
                await asyncio.sleep(_SAMPLE_S)
                samples.append(await asyncio.to_thread(usage.of_cluster, cluster))
            by_replica = list(zip(*samples, strict=True))
            window = Window(
                round((written - before) / (time.monotonic() - began_s), 1),
                [max(sample.resident_bytes for sample in series) for series in by_replica],
                [max(sample.disk_bytes for sample in series) for series in by_replica],
            )
            windows.append(window)
            _print_row(len(windows) * window_s, window)

    async with kv.AsyncClient(cluster.folder, timeout=60) as db:
        await asyncio.gather(watch(), *(write(db) for _ in range(_CALLERS)))
    return windows


def _print_row(until_s: float, window: Window) -> None:
    memory, disk = (
        " ".join(f"{size / MIB:6.0f}" for size in sizes)
        for sizes in (window.memory_bytes, window.disk_bytes)
    )
    print(f"{until_s:7g}  {window.throughput:9,.0f}  {memory}  {disk}", flush=True)


if __name__ == "__main__":
    common.main(overwrite)
