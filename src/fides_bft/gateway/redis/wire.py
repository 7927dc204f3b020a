"""One connection's bytes. Reading pauses when enough are in hand, and writing can be waited for."""

import asyncio
from typing import cast

from fides_bft import limits


class Wire(asyncio.BufferedProtocol):
    def __init__(self) -> None:
        self.buffer = bytearray()
        self.received_bytes = 0
        self.read_ahead_bytes = limits.REDIS_STRANGER_BYTES
        self.has_ended = False
        """No more will be read."""
        self.is_lost = False
        self.is_backed_up = False
        self._transport: asyncio.Transport | None = None
        self._landing = memoryview(bytearray(limits.REDIS_READ_BYTES))
        self._is_paused = False
        self._changed = asyncio.Event()

    # What the transport calls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._landing

    def buffer_updated(self, nbytes: int) -> None:
        if not self.has_ended:
            self.buffer += self._landing[:nbytes]
            self.received_bytes += nbytes
        if len(self.buffer) >= self.read_ahead_bytes and self._transport and not self._is_paused:
            self._is_paused = True
            self._transport.pause_reading()
        self._changed.set()

    def eof_received(self) -> bool:
        self.end()
        # A script may close its half and then read the replies, which TLS has no way to do.
        return not (self._transport and self._transport.get_extra_info("sslcontext"))

    def connection_lost(self, error: Exception | None) -> None:
        self.is_lost, self._transport = True, None
        self.end()

    def pause_writing(self) -> None:
        self.is_backed_up = True

    def resume_writing(self) -> None:
        self.is_backed_up = False
        self._changed.set()

    # What its owner calls

    @property
    def unsent_bytes(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else 0

    def read_on(self) -> None:
        """Called once some of the buffer has been taken."""
        if self._is_paused and len(self.buffer) < self.read_ahead_bytes and self._transport:
            self._is_paused = False
            self._transport.resume_reading()

    async def changed(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def send(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(data)

    def end(self) -> None:
        self.has_ended = True
        self._changed.set()

    async def drain(self) -> None:
        while self.is_backed_up and not self.is_lost:
            await self._await_reader()

    async def close(self) -> None:
        if self._transport:
            self._transport.close()
        while not self.is_lost:
            await self._await_reader()

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()

    async def _await_reader(self) -> None:
        unsent_bytes = self.unsent_bytes
        try:
            async with asyncio.timeout(limits.REDIS_STALL_S):
                await self.changed()
        except TimeoutError:
            if self.unsent_bytes >= unsent_bytes:
                raise
