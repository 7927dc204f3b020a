"""Reading commands out of a buffer, with no I/O. A command is an array of words, or a line."""

import re
from collections.abc import Generator, Iterator
from typing import TypeVar

from fides_bft import limits
from fides_bft.errors import ProtocolError
from fides_bft.gateway.redis.replies import NOT_AN_INTEGER, Error, Unsupported, quoted
from fides_bft.kv.numbers import INTEGER, INTEGERS

T = TypeVar("T")
Words = list[bytes]
_Waiting = Generator[None, None, T]
"""It yields whenever it needs more bytes."""

_HEADER = re.compile(rb".(%b)\r\n" % INTEGER.pattern)
_HEADER_BYTES = 32
_INLINE_WORD = re.compile(
    rb"""([^\s"']*+) (?: "((?:\\.|[^"])*+)" | '((?:\\'|[^'])*+)' )? (?:\s+|\Z)""", re.X | re.S
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.S)
_CONTROLS = bytes.maketrans(b"nrtba", b"\n\r\t\b\a")


def integer(word: bytes, complaint: str = NOT_AN_INTEGER) -> int:
    if not INTEGER.fullmatch(word) or int(word) not in INTEGERS:
        raise Error(complaint)
    return int(word)


def short(word: bytes, what: str) -> bytes:
    """A name or a pattern is no longer than a key."""
    if len(word) > limits.KEY_BYTES:
        raise Unsupported(
            f"ERR a {what} of {len(word)} bytes is over the limit of {limits.KEY_BYTES}"
        )
    return word


def _unescape(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 16)]) if escape[1] else escape[2].translate(_CONTROLS)


def _split(line: bytes) -> Words:
    words, start = [], 0
    while start < len(line):
        if not (word := _INLINE_WORD.match(line, start)):
            raise ProtocolError("unbalanced quotes in request")
        bare, double, single = word.groups(b"")
        words.append(bare + _ESCAPE.sub(_unescape, double) + single.replace(b"\\'", b"'"))
        start = word.end()
    return words


class Parser:
    def __init__(self, buffer: bytearray) -> None:
        """What has been read is removed from `buffer`."""
        self.most_bytes = limits.REDIS_COMMAND_BYTES
        self._buffer = buffer

    def commands(self) -> Iterator[Words | Unsupported | None]:
        """Gives None when it needs more bytes, and an error for a command that is too large."""
        while True:
            if not self._buffer:
                yield None
            elif self._buffer.startswith(b"*"):
                yield (yield from self._array())
            else:
                yield (yield from self._inline())

    def _inline(self) -> _Waiting[Words]:
        most_bytes, searched = min(self.most_bytes, limits.REDIS_INLINE_BYTES), 0
        while (end := self._buffer.find(b"\n", searched, most_bytes)) < 0:
            if (searched := len(self._buffer)) >= most_bytes:
                # Never read past: it could be the line that gives a request away as HTTP.
                raise ProtocolError("too big inline request")
            yield
        return _split(self._take(end + 1).strip())

    def _array(self) -> _Waiting[Words | Unsupported]:
        count = yield from self._header("invalid multibulk length", -(2**63), 2**31 - 1)
        words: Words = []
        room_bytes = self.most_bytes if count <= limits.REDIS_COMMAND_WORDS else -1
        for _ in range(count):
            while not self._buffer:
                yield
            if not self._buffer.startswith(b"$"):
                raise ProtocolError(f"expected '$', got {quoted(self._take(1))}")
            size_bytes = yield from self._header("invalid bulk length", 0, limits.REDIS_SKIP_BYTES)
            room_bytes -= size_bytes + 1
            word = yield from self._word(size_bytes, is_kept=room_bytes >= 0)
            if room_bytes >= 0:
                words.append(word)
        if room_bytes < 0:
            return Unsupported(
                f"ERR a command is limited to {self.most_bytes} bytes and"
                f" {limits.REDIS_COMMAND_WORDS} words: split this one"
            )
        return words

    def _header(self, complaint: str, least: int, most: int) -> _Waiting[int]:
        while not (header := _HEADER.match(self._buffer)):
            if len(self._buffer) > _HEADER_BYTES or b"\n" in self._buffer:
                raise ProtocolError(complaint)
            yield
        if not least <= (number := int(header[1])) <= most:
            raise ProtocolError(complaint)
        del self._buffer[: header.end()]
        return number

    def _word(self, size_bytes: int, is_kept: bool) -> _Waiting[bytes]:
        word = bytearray()
        while True:
            piece = self._take(size_bytes)
            size_bytes -= len(piece)
            if is_kept:
                word += piece
            if len(self._buffer) >= 2:
                break
            yield
        if self._take(2) != b"\r\n":
            raise ProtocolError("a bulk string is longer than it said")
        return bytes(word)

    def _take(self, size_bytes: int) -> bytes:
        taken = bytes(self._buffer[:size_bytes])
        del self._buffer[:size_bytes]
        return taken
