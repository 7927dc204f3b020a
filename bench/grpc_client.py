"""Just enough HTTP/2 for unary gRPC calls to a trusted server, without TLS.

The load generator shares its cores with the servers, so whatever it spends is taken from them.
Like Fides' own client, this one uses no threads and writes once for each turn of the event loop.

It decodes no headers. A unary call that fails has trailers and no message, and that tells it from
one that succeeds. A request must fit the first window of its stream.
"""

import asyncio
import struct
from collections import deque
from functools import cache
from typing import cast

from bench.common import BenchError

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RESET, SETTINGS, PING, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
END_STREAM = ACK = 1
END_HEADERS = 4
WINDOW_BYTES = 65_535
FRAME_BYTES = 16_384

_HEAD = struct.Struct(">IBI")  # Length and type in one word, flags, stream.
_PREFIX = struct.Struct(">BI")  # Before each message: whether it is compressed, and its length.
_INITIAL_WINDOW_SIZE = 4
_CREDIT_BYTES = 1 << 30


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return _HEAD.pack(len(payload) << 8 | kind, flags, stream) + payload


@cache
def _headers(method: str) -> bytes:
    def text(value: str) -> bytes:
        return bytes([len(value)]) + value.encode()

    # HPACK's static table: POST, http, then :path, :authority and content-type with our values.
    return (
        b"\x83\x86"
        + (b"\x04" + text(method))
        + (b"\x01" + text("localhost"))
        + (b"\x0f\x10" + text("application/grpc"))
        + (b"\x00" + text("te") + text("trailers"))
    )


class Channel(asyncio.Protocol):
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._calls: dict[int, asyncio.Future[bytes]] = {}
        self._replies: dict[int, bytes] = {}
        self._unsent: deque[tuple[int, bytes]] = deque()
        self._input = b""
        self._stream = -1
        self._window_bytes = WINDOW_BYTES
        self._read_bytes = 0
        self._flush_pending = False

    def call(self, method: str, request: bytes) -> "asyncio.Future[bytes]":
        message = _PREFIX.pack(0, len(request)) + request
        if len(message) > WINDOW_BYTES:
            raise BenchError(f"a request of {len(message)} bytes is over {WINDOW_BYTES}")
        if self._transport.is_closing():
            raise BenchError("the gRPC connection is closed")
        self._stream = stream = self._stream + 2
        self._unsent.append((0, frame(HEADERS, END_HEADERS, stream, _headers(method))))
        for start in range(0, len(message), FRAME_BYTES):
            part = message[start : start + FRAME_BYTES]
            flags = END_STREAM if start + FRAME_BYTES >= len(message) else 0
            self._unsent.append((len(part), frame(DATA, flags, stream, part)))
        if not self._flush_pending:
            self._flush_pending = True
            self._loop.call_soon(self._flush)
        future = self._calls[stream] = self._loop.create_future()
        return future

    def close(self) -> None:
        self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        windows = struct.pack(">HI", _INITIAL_WINDOW_SIZE, _CREDIT_BYTES)
        self._transport.write(PREFACE + frame(SETTINGS, 0, 0, windows))
        self._grant(_CREDIT_BYTES)

    def connection_lost(self, error: Exception | None) -> None:
        self._replies.clear()
        for stream in list(self._calls):
            self._end(stream, "the gRPC connection was lost")

    def data_received(self, data: bytes) -> None:
        data, start = self._input + data, 0
        while start + _HEAD.size <= len(data):
            word, flags, stream = _HEAD.unpack_from(data, start)
            end = start + _HEAD.size + (word >> 8)
            if end > len(data):
                break
            self._receive(word & 0xFF, flags, stream, data[start + _HEAD.size : end])
            start = end
        self._input = data[start:]

    def _receive(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        if kind == DATA:
            self._replies[stream] = self._replies.get(stream, b"") + payload
            self._read_bytes += len(payload)
            if self._read_bytes > _CREDIT_BYTES // 2:
                self._grant(self._read_bytes)
                self._read_bytes = 0
        elif kind == RESET or (kind == HEADERS and flags & END_STREAM):
            self._end(stream, "the gRPC server refused a call")
        elif kind == WINDOW_UPDATE and stream == 0:
            self._window_bytes += int.from_bytes(payload)
            self._flush()
        elif kind in (SETTINGS, PING) and not flags & ACK:
            self._transport.write(frame(kind, ACK, 0, payload if kind == PING else b""))
        elif kind == GOAWAY:
            self.close()

    def _end(self, stream: int, failure: str) -> None:
        future, reply = self._calls.pop(stream, None), self._replies.pop(stream, b"")
        if future is None or future.done():
            return
        if (
            len(reply) >= _PREFIX.size
            and _PREFIX.unpack_from(reply)[1] == len(reply) - _PREFIX.size
        ):
            future.set_result(reply[_PREFIX.size :])
        else:
            future.set_exception(BenchError(failure))

    def _grant(self, size_bytes: int) -> None:
        self._transport.write(frame(WINDOW_UPDATE, 0, 0, size_bytes.to_bytes(4)))

    def _flush(self) -> None:
        self._flush_pending = False
        frames = []
        while self._unsent and self._unsent[0][0] <= self._window_bytes:
            size_bytes, data = self._unsent.popleft()
            self._window_bytes -= size_bytes
            frames.append(data)
        if frames and not self._transport.is_closing():
            self._transport.write(b"".join(frames))
