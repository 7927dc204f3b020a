"""Draws faults from a seed, and inflicts them one after another.

The seed decides the faults, their victims and their lengths, though not what they interrupt. A
fault counts only once it is seen to have bitten. The next may come before its victim has recovered,
but not before the cluster has acknowledged new writes: a cluster that does not resume fails.
"""

import asyncio
import random
import signal
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import cast, get_args

from fides_bft import limits
from fides_bft.cluster.config import Cluster
from fides_bft.lab.harness.relay import Cut
from soak import neighbours, usage
from soak.testbed import CLIENTS, PATIENCE_S, Link, Testbed

NEIGHBOURS = (
    "greedy-reads",
    "greedy-writes",
    "failing-calls",
    "silent-connections",
    "leaked-clients",
)

KINDS = ("outage", "kill", "kill-all", "restart", "pause", *get_args(Cut), *NEIGHBOURS)
"""An outage is a kill that lasts until the victim needs a state transfer."""

KILLS = ("outage", *["kill-all"] * 4, *["kill"] * 20)

CHECKPOINTED, TRANSFERRED = "checkpoint at commit", "installed the snapshot"


@dataclass(frozen=True)
class Fault:
    kind: str
    victims: tuple[int, ...]
    hold_s: float
    with_enclave: bool
    """Whether a kill takes the enclave too, or leaves it to notice."""
    with_clients: bool
    """Whether a partition cuts the first victim off from the clients too."""
    awaits_ready: bool
    """Whether the next fault waits until restarted replicas are ready, or only until they serve."""
    rest_s: float


def draw(seed: int, replicas: int, kinds: tuple[str, ...]) -> Iterator[Fault]:
    """Every kind once, and then again in another order, without end."""
    rng, is_first = random.Random(seed), True
    while kinds:
        for kind in rng.sample(kinds, len(kinds)):
            count = replicas if kind == "kill-all" else 1
            hold_s = rng.uniform(0, 0.2)
            if kind == "pause" or kind in get_args(Cut):
                # Mostly a minority, and now and then so many that the quorum is lost.
                count = rng.randint(1, replicas if rng.random() < 0.3 else (replicas - 1) // 2)
                outlasts_links = not is_first and rng.random() < 0.25
                hold_s = rng.uniform(0.2, 1.0) + outlasts_links * (limits.SILENCE_S + 1)
            victims = tuple(rng.sample(range(replicas), count))
            flags = rng.random() < 0.5, rng.random() < 0.5, rng.random() < 0.7
            yield Fault(kind, victims, hold_s, *flags, rest_s=rng.uniform(0, 0.3))
        is_first = False


class Nemesis:
    def __init__(
        self, testbed: Testbed, acknowledged: Callable[[], int], pour: Callable[[], Awaitable[None]]
    ) -> None:
        self._bed = testbed
        self._acknowledged = acknowledged
        self._pour = pour

    async def inflict(self, fault: Fault) -> None:
        if fault.kind == "pause":
            await self._pause(fault)
        elif fault.kind in get_args(Cut):
            await self._partition(fault)
        elif fault.kind in NEIGHBOURS:
            await self._bed.until_serving(range(len(self._bed.names)), ready=False)
            async with self._neighbour(fault):
                await self._until_written(f"writes beside {fault.kind}")
                await self._bed.until_serving(range(len(self._bed.names)), ready=False)
        else:
            await self._take_down(fault)
        await self._until_written(f"writes to resume after a {fault.kind}")
        await asyncio.sleep(fault.rest_s)

    async def _until_written(self, what: str) -> None:
        before = self._acknowledged()
        await self._bed.until(lambda: self._acknowledged() > before, what)

    def _neighbour(self, fault: Fault) -> AbstractAsyncContextManager[None]:
        """None of them adds to the state, which would space the checkpoints out."""
        folder = self._bed.cluster.folder
        match fault.kind:
            case "greedy-reads":
                return self._pestering(neighbours.READS["600,000 keys"](), "ok")
            case "greedy-writes":
                return self._pestering(neighbours.WRITES["690,000 lookups"](), "ok")
            case "failing-calls":
                return self._pestering(neighbours.READS["4 MiB of nonsense"](), "Rejected")
            case "silent-connections":
                address = Cluster.load(folder).addresses[fault.victims[0]]
                return neighbours.silent_connections(address)
        return neighbours.leaked_clients(folder)

    @asynccontextmanager
    async def _pestering(self, calls: list[neighbours.Call], outcome: str) -> AsyncIterator[None]:
        """From when one of its calls has ended as it should."""
        outcomes, folder = Counter[str](), self._bed.cluster.folder
        task = asyncio.create_task(neighbours.pester(folder, None, calls, outcomes, PATIENCE_S))
        try:
            await self._bed.until(lambda: outcomes[outcome] > 0, "a neighbour's own call")
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _take_down(self, fault: Fault) -> None:
        bed = self._bed
        if fault.kind == "restart":
            await bed.stop(*fault.victims)
        else:
            bed.kill(fault.victims, fault.with_enclave)
        await asyncio.sleep(fault.hold_s)
        if fault.kind == "outage":
            await self._leave_behind(*fault.victims)
        transfers = bed.logged(TRANSFERRED, fault.victims)
        for index in fault.victims:
            bed.cluster.start(index)
        if fault.kind == "outage":
            await bed.until(
                lambda: bed.logged(TRANSFERRED, fault.victims) > transfers,
                "a state transfer",
                self._extra_s(),
            )
        await bed.until_serving(fault.victims, fault.awaits_ready)

    async def _leave_behind(self, victim: int) -> None:
        """Write until the others have pruned what the victim lacks."""
        bed = self._bed
        others = [index for index in range(len(bed.names)) if index != victim]
        await bed.until_serving(others, ready=True)
        start = max(row["round"] or 0 for row in await bed.rows())

        async def is_past_horizon() -> bool:
            rows = await bed.rows()
            return all((rows[i]["round"] or 0) > start + 2 * bed.horizon_rounds for i in others)

        await bed.until(is_past_horizon, "rounds to pass during an outage")
        # One more than are kept, since the first may have been under way already.
        goals = {i: bed.logged(CHECKPOINTED, [i]) + limits.SNAPSHOTS + 1 for i in others}

        async def have_pruned() -> bool:
            await asyncio.gather(*(self._pour() for _ in range(16)))
            return all(bed.logged(CHECKPOINTED, [i]) >= goal for i, goal in goals.items())

        await bed.until(have_pruned, "checkpoints during an outage", self._extra_s())

    def _extra_s(self) -> float:
        """Checkpoints and transfers take longer as the state grows, which each batch makes it."""
        return 0.005 * self._acknowledged()

    async def _pause(self, fault: Fault) -> None:
        processes = [self._bed.cluster.processes[index] for index in fault.victims]
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        await self._bed.until(lambda: all(usage.is_paused(p.pid) for p in processes), "a pause")
        await asyncio.sleep(fault.hold_s)
        for process in processes:
            process.send_signal(signal.SIGCONT)

    async def _partition(self, fault: Fault) -> None:
        relays = [relay for link, relay in self._bed.relays.items() if self._cuts(fault, link)]
        before = sum(relay.hindered for relay in relays)
        for relay in relays:
            relay.cut(cast(Cut, fault.kind))
        await asyncio.sleep(fault.hold_s)
        await self._bed.until(
            lambda: sum(relay.hindered for relay in relays) > before, "traffic to meet a partition"
        )
        for relay in relays:
            relay.heal()

    def _cuts(self, fault: Fault, link: Link) -> bool:
        """Each victim is cut off from every other replica."""
        victims = [self._bed.names[index] for index in fault.victims]
        if link[0] == CLIENTS:
            return fault.with_clients and link[1] == victims[0]
        return link[0] in victims or link[1] in victims
