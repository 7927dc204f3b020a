"""The paper's workload, random 50-byte inserts, measured at the client."""

import asyncio
import random
import struct
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import pairwise

from blake3 import blake3

from fides_bft.errors import FidesError
from fides_bft.kv import commands

KEY_BYTES, VALUE_BYTES = 16, 34
_PAIR = struct.Struct(f"{KEY_BYTES}s{VALUE_BYTES}s")


def _noise(size_bytes: int) -> bytes:
    """The generator shares the replicas' cores, and BLAKE3 is ten times as fast at length."""
    if size_bytes < 1000:
        return random.randbytes(size_bytes)
    return blake3(random.randbytes(32)).digest(size_bytes)


def random_pairs(count: int) -> list[tuple[bytes, bytes]]:
    return list(_PAIR.iter_unpack(_noise(_PAIR.size * count)))


def put_command(count: int) -> bytes:
    return commands.encode(commands.Put(dict(random_pairs(count))))


def random_commands(count: int) -> list[bytes]:
    return list(struct.unpack(f"{_PAIR.size}s" * count, _noise(_PAIR.size * count)))


@dataclass(frozen=True)
class Load:
    batch: int
    """Operations in each call."""
    concurrency: int
    seconds: float
    warm_up_s: float = 1.0
    rate: float | None = None
    """Operations offered each second. None offers all that the callers can."""


async def measure(call: Callable[[int], Awaitable[object]], load: Load) -> dict[str, float]:
    """Run `call(caller)` from each caller in a loop, and count the calls that end in the window."""
    clock = time.perf_counter
    began_s = clock()
    opens_s = began_s + load.warm_up_s
    closes_s = opens_s + load.seconds
    ends_s: list[float] = []
    latencies_s: list[float] = []

    async def run(caller: int) -> None:
        period_s = load.batch * load.concurrency / load.rate if load.rate else 0.0
        start_s = began_s + period_s * caller / load.concurrency
        while start_s < closes_s:
            if period_s and (early_s := start_s - clock()) > 0:
                await asyncio.sleep(early_s)
            await call(caller)
            end_s = clock()
            if opens_s <= end_s < closes_s:
                ends_s.append(end_s)
                latencies_s.append(end_s - start_s)
            # At a set rate, a call's time counts from when it was due, so no stall goes unseen.
            start_s = start_s + period_s if period_s and end_s < closes_s else end_s

    await asyncio.gather(*map(run, range(load.concurrency)))
    if not ends_s:
        raise FidesError(f"no call ended within {load.seconds:g} s: measure for longer")
    latencies_s.sort()
    return {
        "operations": len(ends_s) * load.batch,
        "throughput": round(len(ends_s) * load.batch / load.seconds, 1),
        "p50_ms": round(1000 * latencies_s[len(latencies_s) // 2], 3),
        "p99_ms": round(1000 * latencies_s[len(latencies_s) * 99 // 100], 3),
        "longest_pause_ms": round(
            1000 * max(b - a for a, b in pairwise([opens_s, *ends_s, closes_s])), 3
        ),
    }
