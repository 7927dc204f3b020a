"""One connection, carrying framed messages. Whatever its other end does, it harms only itself."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import Any, cast

from fides_bft import limits
from fides_bft.base import codec, framing, versions
from fides_bft.errors import ProtocolError
from fides_bft.wire.messages import Goodbye

_TICKS = 5
_ENTRY_BYTES = 64  # What a queued frame costs besides its content.

REFUSED = "refused us: "
"""How the reason for a link's closing starts, if the other end gave it."""

CROWDED = "too many connections"
"""How a refusal starts if the dialler should stay away for a while."""


def _ignore(_: object) -> None:
    pass


def _is_news(record: logging.LogRecord) -> bool:
    """Between the other end's leaving and the news of that, TLS warns of each slice it is given."""
    return not (record.msg == "SSL connection is closed" and record.pathname == __file__)


logging.getLogger("asyncio").addFilter(_is_news)


class Link(asyncio.Protocol):
    def __init__(self, on_open: Callable[["Link"], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_open = on_open
        self._reader = framing.FrameReader(limits.HANDSHAKE_FRAME_BYTES)
        self._paused = self._trusted = self._is_due = False
        self._is_reading = self._is_writing = True
        self._unsent: deque[bytes | memoryview] = deque()
        self._unsent_bytes = self._undelivered_bytes = 0
        self._parked_bytes = 0
        """Of the message whose handler paused the link, and may be keeping it for later."""
        self.held_bytes = 0
        """Unsent and undelivered, or zero if they are too few to count."""
        self.on_held: Callable[[Link, int], None] | None = None
        """Is told by how much that has changed."""
        self.schedule: Callable[[Link], None] | None = None
        """Is told that messages may be waiting, and calls `deliver_one` until there are none.
        Without it they are delivered at once.
        """
        self.on_trust: Callable[[], None] | None = None
        self.lost = asyncio.Event()
        """Set when the connection has gone, which can be a moment after the link closes."""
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
        if self.on_trust:
            self.on_trust()
        self.allow_full_frames()

    def allow_full_frames(self) -> None:
        self._reader.limit_bytes = limits.FRAME_BYTES

    def send(self, message: object) -> bool:
        return self.send_frame(framing.frame(message))

    def send_frame(self, frame: bytes) -> bool:
        """Returns False, having sent nothing, if the link is closed or too far behind."""
        if self.closed or self.transport.is_closing():
            return False
        if self._unsent_bytes > limits.SEND_BUFFER_BYTES:
            return False
        if self._is_writing and not self._unsent and len(frame) <= limits.WRITE_SLICE_BYTES:
            self.transport.write(frame)
        else:
            self._unsent.append(frame)
            self._unsent_bytes += len(frame) + _ENTRY_BYTES
            self._write()
        return True

    def pause(self) -> None:
        self._paused = True
        self._set_reading(False)

    def resume(self) -> None:
        if self._paused and not self.closed:
            self._paused, self._parked_bytes = False, 0
            if self.deliver_one():
                self._deliver()

    def deliver_one(self) -> bool:
        """Returns whether there may be more."""
        if self._paused or self.closed:
            return False
        try:
            if (body := self._reader.next()) is not None:
                self._undelivered_bytes -= framing.HEADER.size + len(body)
                message = codec.decode(self._decoder, body)
                if isinstance(message, Goodbye):
                    self.close(REFUSED + codec.printable(message.reason))
                else:
                    self._handle(message)
                    self._parked_bytes = len(body) if self._paused else 0
        except ProtocolError as error:
            self.refuse(codec.printable(str(error)))
            return False
        self._count()
        if body is not None and self._undelivered_bytes:
            return True
        self._is_due = False
        self._set_reading(not self._paused)
        return False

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
        self._write()
        self._timer = self._loop.call_later(limits.SILENCE_S / _TICKS, self.transport.abort)
        for callback in self.on_close:
            callback(reason)

    def abort(self) -> None:
        """Free its memory now. It closes in a later turn, so this is safe to call from anywhere."""
        self.transport.abort()
        self._discard()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(limits.WRITE_SLICE_BYTES)
        if tls := transport.get_extra_info("ssl_object"):
            self.version = versions.ALPN.get(tls.selected_alpn_protocol(), versions.FIRST)
        self._tick()
        self._on_open(self)

    def data_received(self, data: bytes) -> None:
        if self._trusted:
            self._quiet_ticks = 0
        if not self.closed:
            self._reader.feed(data)
            self._undelivered_bytes += len(data)
            self._deliver()
            self._count()

    def pause_writing(self) -> None:
        self._is_writing = False

    def resume_writing(self) -> None:
        self._is_writing = True
        if self._unsent:  # Not from within the transport, which may be in the middle of a write.
            self._loop.call_soon(self._write)

    def connection_lost(self, error: Exception | None) -> None:
        cause = (getattr(error, "strerror", None) or str(error)).lower()
        self.close(f"connection lost: {cause}" if error else "connection closed")
        if self._timer:
            self._timer.cancel()
        self._discard()
        # The replica seldom collects cycles, and these would keep the buffers of TLS.
        self.on_close.clear()
        self.on_trust = None
        self._handle = self._on_open = _ignore
        self.lost.set()

    def _deliver(self) -> None:
        while not self.schedule:  # A hello may bring one.
            if not self.deliver_one():
                return
        self._is_due = True
        self.schedule(self)
        if self._is_due:
            self._set_reading(False)

    def _set_reading(self, is_reading: bool) -> None:
        if is_reading != self._is_reading and not (self.closed or self.transport.is_closing()):
            self._is_reading = is_reading
            self.transport.resume_reading() if is_reading else self.transport.pause_reading()

    def _write(self) -> None:
        while self._unsent and self._is_writing and not self.transport.is_closing():
            data = self._unsent.popleft()
            if len(data) > limits.WRITE_SLICE_BYTES:
                data = memoryview(data)
                self._unsent.appendleft(data[limits.WRITE_SLICE_BYTES :])
                self.transport.write(data[: limits.WRITE_SLICE_BYTES])
            else:  # A frame is in memory, and so counts, until the last of it has gone.
                whole = data.obj if isinstance(data, memoryview) else data
                self._unsent_bytes -= memoryview(whole).nbytes + _ENTRY_BYTES
                self.transport.write(data)
        if self.closed and not (self._unsent or self.transport.is_closing()):
            self.transport.close()
        self._count()

    def _discard(self) -> None:
        self._unsent.clear()
        self._reader = framing.FrameReader(0)
        self._unsent_bytes = self._undelivered_bytes = 0
        self._count()

    def _count(self) -> None:
        if self.on_held:
            held_bytes = self._unsent_bytes + self._undelivered_bytes + self._parked_bytes
            held_bytes = held_bytes if held_bytes > limits.UNCOUNTED_BYTES else 0
            if change_bytes := held_bytes - self.held_bytes:
                self.held_bytes = held_bytes
                self.on_held(self, change_bytes)

    def _tick(self) -> None:
        # Ticks, not seconds: if we were the ones asleep, the other end is not to blame.
        self._quiet_ticks = self._quiet_ticks + 1 if self._is_reading else 0
        if self._quiet_ticks > _TICKS:
            self.close(f"silent for {limits.SILENCE_S:g} s")
        else:
            self._timer = self._loop.call_later(limits.SILENCE_S / _TICKS, self._tick)
