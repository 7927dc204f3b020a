"""Noisy neighbours: clients that ask for as much as the limits allow, or only hold connections.

Their keys begin with a zero byte, so they leave every other load's alone.
"""

import asyncio
import random
import resource
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import fides_bft
from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.errors import FidesError
from fides_bft.kv.commands import Count, Get, Put, Scan, Swap, Transaction, encode

Call = Callable[[fides_bft.AsyncClient], Awaitable[object]]

_LARGE = [b"\0large/%d" % number for number in range(3)]
_SESSIONS = 3


def _tiny_keys(count: int, seed: int = 0) -> list[bytes]:
    return [
        b"\0" + number.to_bytes(3) for number in random.Random(seed).sample(range(2**24), count)
    ]


def _query(command: object, in_flight: int = 1) -> list[Call]:
    encoded = encode(command)
    return [lambda client: client.query(encoded)] * in_flight


def _write(*commands: object) -> list[Call]:
    encoded = list(map(encode, commands))
    return [lambda client: client.submit_many(encoded)]


_SWAPS = Transaction({}, [Swap(_LARGE[0], b"", None)] * limits.TRANSACTION_STEPS)

READS: dict[str, Callable[[], list[Call]]] = {
    "600,000 keys": lambda: _query(Get(_tiny_keys(600_000))),
    "the largest values": lambda: _query(Get(_LARGE), 16),
    "scans": lambda: _query(Scan(b"\0", None, with_values=False), 64),
    "4 MiB of nonsense": lambda: _query(bytes(limits.REQUEST_BYTES - 100)),
}
WRITES: dict[str, Callable[[], list[Call]]] = {
    "500,000 keys": lambda: _write(Put(dict.fromkeys(_tiny_keys(500_000, 1), b""))),
    "the largest values": lambda: _write(Put(dict.fromkeys(_LARGE, bytes(limits.VALUE_BYTES)))),
    "690,000 lookups": lambda: _write(Count(_tiny_keys(690_000))),
    "comparisons with large values": lambda: _write(*[_SWAPS] * 24),
}


async def prepare(cluster: Path) -> None:
    """Write what the neighbours read."""
    async with fides_bft.AsyncClient(cluster, timeout=60) as client:
        await client.submit(encode(Put(dict.fromkeys(_LARGE, bytes(limits.VALUE_BYTES)))))
        await client.submit(encode(Put(dict.fromkeys(_tiny_keys(50_000), b"x"))))


async def pester(
    cluster: Path, key: Path | None, calls: list[Call], outcomes: Counter[str], timeout_s: float
) -> None:
    """From several sessions, until cancelled. `outcomes` counts "ok", and errors by their class."""

    async def repeat(client: fides_bft.AsyncClient, call: Call) -> None:
        while True:
            try:
                await call(client)
                outcomes["ok"] += 1
            except FidesError as error:
                outcomes[type(error).__name__] += 1
                await asyncio.sleep(0.01)

    async def session() -> None:
        async with fides_bft.AsyncClient(cluster, key=key, timeout=timeout_s) as client:
            await asyncio.gather(*(repeat(client, call) for call in calls))

    await asyncio.gather(*(session() for _ in range(_SESSIONS)))


@asynccontextmanager
async def silent_connections(address: Address, count: int = 1100) -> AsyncIterator[None]:
    _allow_many_files()
    async with AsyncExitStack() as stack:
        for _ in range(count):
            _, writer = await asyncio.open_connection(address.host, address.port)
            stack.callback(writer.close)
        yield


@asynccontextmanager
async def leaked_clients(cluster: Path, count: int = 520) -> AsyncIterator[None]:
    """Each has made one call, with the administrator's own key."""
    _allow_many_files()

    async def leak() -> None:
        client = await stack.enter_async_context(fides_bft.AsyncClient(cluster, timeout=60))
        with suppress(FidesError):
            await client.query(encode(Get([b"\0"])))

    async with AsyncExitStack() as stack:
        for _ in range(0, count, 20):
            await asyncio.gather(*(leak() for _ in range(20)))
        yield


def _allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
