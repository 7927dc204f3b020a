"""One fault test from start to verdict: load, faults, healing and the checks."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fides_bft import kv
from fides_bft.errors import FidesError
from fides_bft.limits import KIB
from soak import checker, nemesis, stream, testbed
from soak.common import SoakError
from soak.nemesis import Fault, Nemesis
from soak.registers import Registers
from soak.stream import Stream
from soak.testbed import Testbed

_PLAN = {"checkpoint_bytes": 128 * KIB, "horizon_rounds": 32}
"""Small, so that a replica that is away for a moment falls behind what its peers keep."""

_TIMEOUTS_S = (0.5, 2.0, 10.0)
"""Of each client. The first gives up during most faults, and the last resends through them."""

_CALLERS_PER_CLIENT = 3


@dataclass
class Trial:
    """It goes on until `seconds`, `faults` and `calls` are all reached."""

    seed: int
    seconds: float = 0
    faults: int = 0
    calls: int = 0
    kinds: tuple[str, ...] = nemesis.KINDS
    replicas: int = 3
    plan: Mapping[str, Any] = field(default_factory=dict)
    connect: Callable[..., kv.AsyncClient] = kv.AsyncClient


@dataclass
class Record:
    registers: Registers = field(default_factory=Registers)
    stream: Stream = field(default_factory=Stream)
    faults: list[tuple[float, Fault]] = field(default_factory=list)
    """Each with its start, on the history's clock."""
    seconds: float = 0
    checkpoints: int = 0
    transfers: int = 0
    tracebacks: int = 0
    """In the replicas' output."""
    level_at: int | None = None
    lost_keys: int | None = None
    """None if the run did not get as far as reading back."""
    findings: list[checker.Finding] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


async def run(trial: Trial, folder: Path) -> Record:
    record = Record()
    async with testbed.running(folder, trial.replicas, **{**_PLAN, **trial.plan}) as bed:
        try:
            await _torment(trial, bed, record)
            await _inspect(trial, bed, record)
        except* (SoakError, FidesError) as errors:
            record.failures += dict.fromkeys(map(str, errors.exceptions))
        record.checkpoints = max(
            bed.logged(nemesis.CHECKPOINTED, [index]) for index in range(trial.replicas)
        )
        record.transfers = bed.logged(nemesis.TRANSFERRED)
        record.tracebacks = bed.logged("Traceback")
    record.findings = checker.check(record.registers.history)
    record.failures += map(str, record.findings)
    return record


async def _torment(trial: Trial, bed: Testbed, record: Record) -> None:
    async def repeat(act: Callable[..., Awaitable[None]], db: kv.AsyncClient, caller: int) -> None:
        rng = random.Random(f"{trial.seed} {caller}")
        while True:
            await act(db, rng)

    async with AsyncExitStack() as stack, asyncio.TaskGroup() as group:
        callers: list[asyncio.Task[None]] = []
        for timeout_s in _TIMEOUTS_S:
            db = await stack.enter_async_context(trial.connect(bed.for_clients, timeout=timeout_s))
            for act in [
                record.stream.write_one,
                *[record.registers.call_one] * _CALLERS_PER_CLIENT,
            ]:
                callers.append(group.create_task(repeat(act, db, len(callers))))
        tormentor = Nemesis(bed, lambda: record.stream.acknowledged, lambda: stream.pour(db))
        await bed.until(lambda: record.stream.acknowledged > 0, "the first write")
        for fault in _schedule(trial, record):
            record.faults.append((record.registers.now_s(), fault))
            await tormentor.inflict(fault)
        await bed.until(lambda: record.registers.completed >= trial.calls, f"{trial.calls} calls")
        for caller in callers:
            caller.cancel()


def _schedule(trial: Trial, record: Record) -> Iterator[Fault]:
    began_s = record.registers.now_s()
    for fault in nemesis.draw(trial.seed, trial.replicas, trial.kinds):
        record.seconds = record.registers.now_s() - began_s
        if record.seconds >= trial.seconds and len(record.faults) >= trial.faults:
            return
        yield fault


async def _inspect(trial: Trial, bed: Testbed, record: Record) -> None:
    async with trial.connect(bed.cluster.folder, timeout=testbed.PATIENCE_S) as db:
        if not await record.registers.read_all(db):
            raise SoakError("a read failed after the last fault had healed")
        record.lost_keys, wrong = await record.stream.read_back(db)
    if wrong:
        record.failures.append(
            f"{record.lost_keys} acknowledged keys are lost and {len(wrong)} batches are wrong:"
            f" {', '.join(wrong[:3])}"
        )
    record.level_at = await bed.until_level()
