"""A TCP relay on loopback that can delay, throttle and fail as a network does."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from typing import Literal

from fides_bft.base.address import Address
from fides_bft.limits import KIB

Cut = Literal["reset", "stall", "blackhole"]
"""
reset: connections break at once, and so do new ones.
stall: nothing passes, and all of it arrives late, once the link heals.
blackhole: nothing passes, not even a close, and a connection that lost bytes stays silent for good.
"""


_READ_BYTES = 256 * KIB
_BURST_S = 0.02


class Bottleneck:
    """A rate that any number of relays share, first come first served."""

    def __init__(self, rate_bytes_s: float) -> None:
        self.rate_bytes_s = rate_bytes_s
        self.carried_bytes = 0
        self._free_s = 0.0

    async def read(self, source: asyncio.StreamReader) -> bytes:
        data = await source.read(min(_READ_BYTES, max(1, int(self.rate_bytes_s * _BURST_S))))
        now_s = time.monotonic()
        # A timer that fires late must not cost the link that time.
        self._free_s = max(self._free_s, now_s - _BURST_S) + len(data) / self.rate_bytes_s
        await asyncio.sleep(self._free_s - now_s)
        self.carried_bytes += len(data)
        return data


class Relay:
    def __init__(
        self, target: Address, delay_s: float = 0.0, bottleneck: Bottleneck | None = None
    ) -> None:
        """`delay_s` is added each way. Meanwhile it holds whatever is sent, without limit.
        What the target sends passes through `bottleneck` first.
        """
        self.hindered = 0
        """How often a cut has broken, held or swallowed something."""
        self._target = target
        self._delay_s = delay_s
        self._bottleneck = bottleneck
        self._cut: Cut | None = None
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._connections: dict[asyncio.Task[None], list[asyncio.StreamWriter]] = {}

    async def open(self, address: Address) -> None:
        self._server = await asyncio.start_server(self._accept, address.host, address.port)

    async def close(self) -> None:
        self._server.close()
        self.heal()
        self._break_all()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def cut(self, how: Cut) -> None:
        self._cut = how
        if how == "stall":
            self._flowing.clear()
        elif how == "reset":
            self.hindered += len(self._connections)
            self._break_all()

    def heal(self) -> None:
        self._cut = None
        self._flowing.set()

    def _break_all(self) -> None:
        for task, writers in self._connections.items():
            task.cancel()
            for writer in writers:
                writer.transport.abort()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._cut == "reset" or not self._server.is_serving():
            self.hindered += 1
            writer.transport.abort()
            return
        writers = [writer]
        task = asyncio.create_task(self._connect(reader, writers))
        self._connections[task] = writers
        task.add_done_callback(self._connections.pop)

    async def _connect(
        self, near: asyncio.StreamReader, writers: list[asyncio.StreamWriter]
    ) -> None:
        doomed = False

        async def passes() -> bool:
            nonlocal doomed
            self.hindered += self._cut is not None
            await self._flowing.wait()
            doomed |= self._cut == "blackhole"
            return not doomed

        async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError):
                while data := await reader.read(_READ_BYTES):
                    if await passes() and not writer.is_closing():
                        writer.write(data)
                        await writer.drain()
            if await passes():
                writer.close()

        async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            bottleneck = None if reader is near else self._bottleneck
            if not (self._delay_s or bottleneck):
                await pump(reader, writer)
                return
            late = asyncio.StreamReader()
            await asyncio.gather(
                _delay(reader, late, self._delay_s, bottleneck), pump(late, writer)
            )

        try:
            with suppress(OSError):
                far, writer = await asyncio.open_connection(self._target.host, self._target.port)
                writers.append(writer)
                await asyncio.gather(carry(near, writer), carry(far, writers[0]))
        finally:
            for writer in writers:
                writer.close()


async def _delay(
    source: asyncio.StreamReader,
    late: asyncio.StreamReader,
    delay_s: float,
    bottleneck: Bottleneck | None,
) -> None:
    loop = asyncio.get_running_loop()
    held: deque[bytes] = deque()  # Timers that fall due together may fire in any order.

    def release() -> None:
        late.feed_data(data) if (data := held.popleft()) else late.feed_eof()

    def hold(data: bytes) -> None:
        held.append(data)
        loop.call_later(delay_s, release)

    with suppress(OSError):
        while data := await (bottleneck.read(source) if bottleneck else source.read(_READ_BYTES)):
            hold(data)
    hold(b"")
