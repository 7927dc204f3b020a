"""A cluster of real processes in which every link runs through a relay."""

import asyncio
import os
import shutil
import signal
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from fides_bft.admin import founding
from fides_bft.admin.local import LocalCluster, free_addresses
from fides_bft.client.ops.status import status
from fides_bft.client.settings import Settings
from fides_bft.cluster import config
from fides_bft.cluster.config import Cluster
from fides_bft.lab.harness.relay import Relay
from soak import usage
from soak.common import SoakError

PATIENCE_S = 60.0
"""For what should happen within seconds. A longer wait counts as a stall."""

CLIENTS = "clients"

Link = tuple[str, str]
"""Who dials, and whom. A replica dials those listed before it, and clients dial them all."""


class Testbed:
    def __init__(self, cluster: LocalCluster, relays: dict[Link, Relay]) -> None:
        self.cluster = cluster
        self.relays = relays
        self.names = cluster.names
        self.for_clients = cluster.folder / CLIENTS
        self._direct = Settings.load(cluster.folder, None, 2.0)
        self.horizon_rounds = self._direct.cluster.epoch.charter.horizon_rounds

    def kill(self, indices: Iterable[int], with_enclave: bool) -> None:
        """`kill -9`, of all of them in the same instant."""
        usage.check_alive(self.cluster)
        processes = {index: self.cluster.processes[index] for index in indices}
        pids = [process.pid for process in processes.values()]
        enclaves = [child for pid in pids for child in usage.children(pid)] if with_enclave else []
        for pid in pids + enclaves:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for index, process in processes.items():
            self.cluster.kill(index)
            self._expect_status(index, process.returncode, -signal.SIGKILL)

    async def stop(self, index: int) -> None:
        """As a service manager does. The replica must be serving."""
        usage.check_alive(self.cluster)
        process = self.cluster.processes.pop(index)
        try:
            process.terminate()
            await self.until(lambda: process.poll() is not None, f"{self.names[index]} to stop")
        finally:
            process.kill()
            process.communicate()
        self._expect_status(index, process.returncode, 0)

    def logged(self, words: str, indices: Iterable[int] | None = None) -> int:
        """How often these replicas, or all, have said this."""
        indices = range(len(self.names)) if indices is None else indices
        return sum(self.cluster.log_path(i).read_bytes().count(words.encode()) for i in indices)

    async def rows(self) -> list[dict[str, Any]]:
        """Each replica's status, asked past the relays."""
        rows: list[dict[str, Any]] = (await status(self._direct))["replicas"]
        return rows

    async def until(
        self, holds: Callable[[], bool | Awaitable[bool]], what: str, extra_s: float = 0
    ) -> None:
        began_s = time.monotonic()
        while True:
            usage.check_alive(self.cluster)
            answer = holds()
            if answer if isinstance(answer, bool) else await answer:
                return
            if (waited_s := time.monotonic() - began_s) > PATIENCE_S + extra_s:
                states = "; ".join(
                    f"{row['name']} at commit {row['commit']}: {row['trouble'] or 'ready'}"
                    for row in await self.rows()
                )
                raise SoakError(f"waited {waited_s:.0f} s for {what} ({states})")
            await asyncio.sleep(0.02 if isinstance(answer, bool) else 0.1)

    async def until_serving(self, indices: Iterable[int], ready: bool) -> None:
        wanted = list(indices)

        async def holds() -> bool:
            rows = await self.rows()
            return all(rows[i]["up"] and not (ready and rows[i]["trouble"]) for i in wanted)

        await self.until(holds, f"replicas {wanted} to be {'ready' if ready else 'up'}")

    async def until_level(self) -> int:
        """Wait until all are ready at one commit, and return it. Their digests must be equal."""
        rows: list[dict[str, Any]] = []

        async def holds() -> bool:
            rows[:] = await self.rows()
            return not any(r["trouble"] for r in rows) and len({r["commit"] for r in rows}) == 1

        await self.until(holds, "the replicas to be level")
        if len({row["digest"] for row in rows}) > 1:
            raise SoakError(f"the digests differ at commit {rows[0]['commit']}")
        return int(rows[0]["commit"])

    def _expect_status(self, index: int, status: int, expected: int) -> None:
        if status != expected:
            raise SoakError(f"{self.names[index]} ended with status {status}, not {expected}")


@asynccontextmanager
async def running(
    folder: Path, replicas: int, app_path: str | None = None, **plan: Any
) -> AsyncIterator[Testbed]:
    """Found a cluster in `folder` and run it. `plan` has fields of `founding.GenesisOptions`."""
    addresses = free_addresses(replicas + replicas * (replicas + 1) // 2)
    real, spare = addresses[:replicas], addresses[replicas:]
    genesis = founding.found(folder, real, founding.GenesisOptions(**plan), (), app_path).epoch
    names = [member.name for member in genesis.members]
    (folder / CLIENTS).mkdir()
    shutil.copy(folder / config.CLIENT_KEY_FILE, folder / CLIENTS)
    async with AsyncExitStack() as stack:
        relays = {}
        for position, dialler in enumerate([*names, CLIENTS]):
            view = list(real)
            for target in range(position):
                view[target] = spare.pop()
                relay = relays[dialler, names[target]] = Relay(real[target])
                await relay.open(view[target])
                stack.push_async_callback(relay.close)
            text = Cluster(genesis, tuple(view)).to_toml()
            (folder / dialler / config.CLUSTER_FILE).write_text(text)
        testbed = Testbed(stack.enter_context(LocalCluster(folder)), relays)
        await testbed.until_level()
        yield testbed
