"""Frames on a stream: a format version, a length, and one encoded message."""

import struct

from fides_bft.base.codec import encode
from fides_bft.errors import ProtocolError

VERSION = 1
HEADER = struct.Struct(">BI")


def frame(message: object) -> bytes:
    body = encode(message)
    return HEADER.pack(VERSION, len(body)) + body


def body_size(header: bytes | bytearray, limit_bytes: int) -> int:
    version, size = HEADER.unpack_from(header)
    if version != VERSION:
        raise ProtocolError(f"frame of format {version}, where this release speaks {VERSION}")
    if size > limit_bytes:
        raise ProtocolError(f"frame of {size} bytes is over the limit of {limit_bytes}")
    return int(size)


class FrameReader:
    """Cuts a stream into frames, refusing an oversized one before it is buffered."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next(self) -> bytes | None:
        if len(self._buffer) < HEADER.size:
            return None
        end = HEADER.size + body_size(self._buffer, self.limit_bytes)
        if len(self._buffer) < end:
            return None
        body = bytes(memoryview(self._buffer)[HEADER.size : end])
        del self._buffer[:end]
        return body
