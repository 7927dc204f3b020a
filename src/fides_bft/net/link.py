"""One connection, carrying framed messages. Whatever its other end does, it harms only itself."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

from fides_bft import limits
from fides_bft.base import codec, framing, versions
from fides_bft.errors import ProtocolError
from fides_bft.wire.messages import Goodbye

_TICKS = 5

REFUSED = "refused us: "
"""How the reason for a link's closing starts, if the other end gave it."""


class Link(asyncio.Protocol):
    def __init__(self, on_open: Callable[["Link"], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_open = on_open
        self._reader = framing.FrameReader(limits.HANDSHAKE_FRAME_BYTES)
        self._paused = self._trusted = False
        self._quiet_ticks = 0
        self._timer: asyncio.TimerHandle | None = None
        self.on_close: list[Callable[[str], None]] = []
        self.closed: str | None = None
        """Why the link closed, once it has."""
        self.version = versions.FIRST
        """The latest protocol version that both ends know."""

    def expect(self, decoder: "codec.Decoder[object]", handle: Callable[[Any], None]) -> None:
        """Route the next messages. `handle` closes the link by raising `ProtocolError`."""
        self._decoder, self._handle = decoder, handle

    def trust(self) -> None:
        """The other end has proved who it is, and may send full frames for as long as it likes."""
        self._trusted = True
        self.allow_full_frames()

    def allow_full_frames(self) -> None:
        self._reader.limit_bytes = limits.FRAME_BYTES

    def send(self, message: object) -> bool:
        return self.send_frame(framing.frame(message))

    def send_frame(self, frame: bytes) -> bool:
        """Returns False, having sent nothing, if the link is closed or too far behind."""
        if self.closed or self.transport.is_closing():
            return False
        if self.transport.get_write_buffer_size() > limits.SEND_BUFFER_BYTES:
            return False
        self.transport.write(frame)
        return True

    def pause(self) -> None:
        if not self._paused and not self.closed:
            self._paused = True
            self.transport.pause_reading()

    def resume(self) -> None:
        if self._paused and not self.closed:
            self._paused = False
            self.transport.resume_reading()
            self._deliver()

    def speaks(self, version: int) -> bool:
        """If it does not, it is refused: anything that we sent would only seem malformed."""
        if self.version < min(version, versions.LATEST):
            self.refuse(versions.too_old(self.version, version))
        return not self.closed

    def refuse(self, reason: str) -> None:
        self.send(Goodbye(codec.printable(reason)))
        self.close(reason)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = reason
        if self._timer:
            self._timer.cancel()
        # An orderly close lets a goodbye through, but waits on the other end.
        self.transport.close()
        self._timer = self._loop.call_later(limits.SILENCE_S / _TICKS, self.transport.abort)
        for callback in self.on_close:
            callback(reason)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if tls := transport.get_extra_info("ssl_object"):
            self.version = versions.ALPN.get(tls.selected_alpn_protocol(), versions.FIRST)
        self._tick()
        self._on_open(self)

    def data_received(self, data: bytes) -> None:
        if self._trusted:
            self._quiet_ticks = 0
        if not self.closed:
            self._reader.feed(data)
            self._deliver()

    def connection_lost(self, error: Exception | None) -> None:
        cause = (getattr(error, "strerror", None) or str(error)).lower()
        self.close(f"connection lost: {cause}" if error else "connection closed")
        if self._timer:
            self._timer.cancel()

    def _deliver(self) -> None:
        try:
            while not (self._paused or self.closed) and (body := self._reader.next()) is not None:
                message = codec.decode(self._decoder, body)
                if isinstance(message, Goodbye):
                    self.close(REFUSED + codec.printable(message.reason))
                else:
                    self._handle(message)
        except ProtocolError as error:
            self.refuse(codec.printable(str(error)))

    def _tick(self) -> None:
        # Ticks, not seconds: if we were the ones asleep, the other end is not to blame.
        self._quiet_ticks = 0 if self._paused else self._quiet_ticks + 1
        if self._quiet_ticks > _TICKS:
            self.close(f"silent for {limits.SILENCE_S:g} s")
        else:
            self._timer = self._loop.call_later(limits.SILENCE_S / _TICKS, self._tick)
