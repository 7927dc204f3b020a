"""`python -m soak.epochs`."""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer

from fides_bft import kv
from fides_bft.admin.local import LocalCluster, free_addresses
from fides_bft.base.address import Address
from fides_bft.cli import options
from fides_bft.cli.options import Ordering
from fides_bft.cli.scratch import scratch_cluster
from fides_bft.client.ops.status import status
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import Cluster
from fides_bft.lab.harness.load import random_pairs
from fides_bft.net import loops
from soak import common, usage
from soak.common import JsonFile, SoakError
from soak.testbed import PATIENCE_S

MOST_GAP_S = 2.0

_BATCH, _CALLERS = 10_000, 8
_AFTERMATH_S = 1.0


@dataclass(frozen=True)
class Change:
    name: str
    epoch: int
    """The one that it led to."""
    seconds: float
    """From the first command or kill until every member is ready."""
    acknowledged: int
    longest_gap_s: float


def epochs(
    keys: Annotated[int, typer.Option(min=0, help="Keys in the store beforehand.")] = 300_000,
    restart: Annotated[str, typer.Option(metavar="sealed|rejoin")] = "sealed",
    ordering: Ordering = None,
    json_file: JsonFile = None,
) -> None:
    """Change the members and clients under load. Measure how long commits pause at each change."""
    plan = {
        "ordering": options.ordering_or_default(ordering),
        "restart": options.one_of(restart, ("sealed", "rejoin"), "--restart"),
    }
    common.check_writable(json_file)
    with scratch_cluster(3, **plan) as cluster:
        run = _Run(cluster)
        failures = loops.run(run.play(keys, restart == "rejoin"))
    rows: list[Sequence[object]] = [("change", "epoch", "took s", "writes", "longest gap s")]
    rows += [
        (c.name, c.epoch, f"{c.seconds:.2f}", c.acknowledged, f"{c.longest_gap_s:.3f}")
        for c in run.changes
    ]
    common.print_table(rows)
    figures = plan | {"keys": keys, "changes": list(map(asdict, run.changes))}
    common.conclude(figures, failures + judge(run.changes), json_file)


def judge(changes: Sequence[Change]) -> list[str]:
    return [
        f"commits paused for {change.longest_gap_s:.2f} s at: {change.name}"
        for change in changes
        if change.longest_gap_s >= MOST_GAP_S
    ]


def miscounts(counts: Sequence[int], stored: int) -> list[str]:
    """`counts` are the results of all increments of one key, and `stored` is its value."""
    if sorted(counts) == list(range(1, stored + 1)):
        return []
    return [f"{len(counts)} increments had {len(set(counts))} results, and left {stored}"]


class _Run:
    def __init__(self, cluster: LocalCluster) -> None:
        self._cluster = cluster
        self._settings = Settings.load(cluster.folder, None, 2.0)
        self._counts: list[int] = []
        self._acknowledged_s: list[float] = []
        self._callers: list[asyncio.Task[None]] = []
        self._is_over = False
        self.changes: list[Change] = []

    async def play(self, keys: int, restarts_enclaves: bool) -> list[str]:
        """Returns what was lost or repeated."""
        witnesses: dict[bytes, bytes] = {}
        async with kv.AsyncClient(self._cluster.folder, timeout=PATIENCE_S) as db:
            for start in range(0, keys, _BATCH):
                await db.put_many(pairs := random_pairs(min(_BATCH, keys - start)))
                witnesses.update(pairs[:1])
            self._callers = [asyncio.create_task(self._call(db)) for _ in range(_CALLERS)]
            try:
                await self._change_lists()
                if restarts_enclaves:
                    await self._restart_enclaves()
            finally:
                self._is_over = True
                await asyncio.wait(self._callers)
            await asyncio.gather(*self._callers)
            failures = miscounts(self._counts, int(await db.get(b"count") or 0))
            if await db.get_many(witnesses) != list(witnesses.values()):
                failures.append("keys that were there beforehand are lost")
        level = await self._until(lambda rows: len({row["commit"] for row in rows}) == 1)
        if len({row["digest"] for row in level["replicas"]}) > 1:
            failures.append("the replicas' digests differ")
        return failures

    async def _call(self, db: kv.AsyncClient) -> None:
        while not self._is_over:
            self._counts.append(await db.incr(b"count"))
            self._acknowledged_s.append(time.monotonic())

    async def _change_lists(self) -> None:
        cluster, newcomers = self._cluster, ["replica-3", "replica-4"]
        cluster.names += newcomers
        async with self._measuring("grow from 3 to 5"):
            cards = [await self._join(3 + i, a) for i, a in enumerate(free_addresses(2))]
            await self._approve("member", "add", *cards)
        async with self._measuring("shrink to 3"):
            await self._approve("member", "remove", *newcomers)
            cluster.kill(3)
            cluster.kill(4)
        async with self._measuring("replace a wiped replica"):
            cluster.kill(2)
            await asyncio.to_thread(shutil.rmtree, cluster.folder / "replica-2")
            card = await self._join(2, Cluster.load(cluster.folder).addresses[2])
            await self._approve("member", "replace", "replica-2", card)
        async with self._measuring("add a client"):
            await self._approve("client", "add", "newcomer", os.urandom(32).hex())

    async def _restart_enclaves(self) -> None:
        for name, count in (("restart one enclave", 1), ("restart every enclave", 3)):
            async with self._measuring(name):
                replicas = list(self._cluster.processes.values())[:count]
                for pid in [child for each in replicas for child in usage.children(each.pid)]:
                    os.kill(pid, signal.SIGKILL)

    @asynccontextmanager
    async def _measuring(self, name: str) -> AsyncIterator[None]:
        before = (await self._until())["epoch"]
        first, began_s = len(self._acknowledged_s), time.monotonic()
        yield
        epoch = (await self._until(after=before))["epoch"]
        seconds = time.monotonic() - began_s
        await asyncio.sleep(_AFTERMATH_S)
        last = len(self._acknowledged_s)
        await self._until(lambda _: len(self._acknowledged_s) > last)  # So no gap is cut short.
        times_s = self._acknowledged_s[first - 1 :] if first else [began_s, *self._acknowledged_s]
        gap_s = max(later - earlier for earlier, later in pairwise(times_s))
        self.changes.append(
            Change(name, epoch, round(seconds, 3), len(times_s) - 1, round(gap_s, 3))
        )

    async def _until(
        self, holds: Callable[[list[dict[str, Any]]], bool] = lambda _: True, after: int = -1
    ) -> dict[str, Any]:
        """The status, once it holds of members that are all ready, in an epoch after this one."""
        deadline_s = time.monotonic() + 5 * PATIENCE_S  # A newcomer may have much to fetch.
        while True:
            usage.check_alive(self._cluster)
            await asyncio.gather(*(caller for caller in self._callers if caller.done()))
            report = await status(self._settings)
            rows = report["replicas"]
            if report["epoch"] > after and not any(r["trouble"] for r in rows) and holds(rows):
                return report
            if time.monotonic() > deadline_s:
                raise SoakError(f"the cluster did not settle in epoch {report['epoch']}: {rows}")
            await asyncio.sleep(0.1)

    async def _join(self, index: int, address: Address) -> Path:
        """Returns the card."""
        home = self._cluster.folder / self._cluster.names[index]
        await self._fides("join", home, "--address", address)
        self._cluster.start(index)
        return home / f"{home.name}.card"

    async def _approve(self, *command: object) -> None:
        founders = (f"--as={name}" for name in self._cluster.names[:3])
        await self._fides(*command, *founders, "--timeout", PATIENCE_S)

    async def _fides(self, *arguments: object) -> None:
        words = *map(str, arguments), "--cluster", str(self._cluster.folder)
        done = await asyncio.to_thread(
            subprocess.run,
            [sys.executable, "-P", "-m", "fides_bft", *words],
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise SoakError(done.stderr.strip())


if __name__ == "__main__":
    common.main(epochs)
