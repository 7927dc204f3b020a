"""The key-value state machine, over either kind of store."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import islice

import msgspec

from fides_bft import limits
from fides_bft.application import Context, StateMachine
from fides_bft.errors import Rejected
from fides_bft.kv import commands
from fides_bft.kv.commands import Delete, Get, Increment, Page, Put, Scan, Swap, encode

Pair = tuple[bytes, bytes]

_WRITES: "msgspec.msgpack.Decoder[commands.Write]" = msgspec.msgpack.Decoder(commands.Write)
_READS: "msgspec.msgpack.Decoder[commands.Read]" = msgspec.msgpack.Decoder(commands.Read)
_CHUNK = msgspec.msgpack.Decoder(list[Pair])
_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_CHUNK_PAIRS = 64  # Few enough that a chunk of the largest values still fits in memory.

# The decoder's own message could differ between replicas' versions of it.
_MALFORMED = (
    f"not a key-value command, or its key is over {limits.KEY_BYTES} bytes"
    f" or its value over {limits.VALUE_BYTES}"
)


class KeyValue(StateMachine):
    @abstractmethod
    def get(self, key: bytes) -> bytes | None: ...

    @abstractmethod
    def put(self, pairs: dict[bytes, bytes]) -> None: ...

    @abstractmethod
    def delete(self, key: bytes) -> None: ...

    @abstractmethod
    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        """In key order."""

    @abstractmethod
    def frozen_pairs(self) -> Iterator[Pair]:
        """Every pair as of this call, in an order that is the same on every replica."""

    def apply(self, command: bytes, context: Context) -> bytes:
        try:
            write = _WRITES.decode(command)
        except (msgspec.DecodeError, RecursionError):
            raise Rejected(_MALFORMED) from None
        if type(write) is Put:
            self.put(write.pairs)
            return b""
        if isinstance(write, Increment):
            return encode(self._increment(write))
        assert isinstance(write, Delete | Swap)
        current = self.get(write.key)
        if isinstance(write, Delete):
            self.delete(write.key)
            return encode(current is not None)
        if current == write.expected:
            self.delete(write.key) if write.new is None else self.put({write.key: write.new})
        return encode(current == write.expected)

    def query(self, command: bytes, context: Context) -> bytes:
        try:
            read = _READS.decode(command)
        except (msgspec.DecodeError, RecursionError):
            raise Rejected(_MALFORMED) from None
        return encode(self._get_many(read) if isinstance(read, Get) else self._scan(read))

    def freeze(self) -> Iterable[bytes]:
        pairs = self.frozen_pairs()
        return map(encode, iter(lambda: list(islice(pairs, _CHUNK_PAIRS)), []))

    def snapshot(self) -> Iterable[bytes]:
        return self.freeze()

    def restore(self, chunks: Iterable[bytes]) -> None:
        for chunk in chunks:
            self.put(dict(_CHUNK.decode(chunk)))

    def _increment(self, increment: Increment) -> int:
        current = self.get(increment.key)
        if current is not None and not _INTEGER.fullmatch(current):
            raise Rejected("the value is not an integer")
        value = int(current or 0) + increment.amount
        if value not in commands.INTEGERS:
            raise Rejected("the result would not fit in a signed 64-bit integer")
        self.put({increment.key: b"%d" % value})
        return value

    def _get_many(self, get: Get) -> list[bytes | None]:
        values = []
        size_bytes = 5
        for key in get.keys:
            values.append(value := self.get(key))
            size_bytes += 1 if value is None else len(value) + 5
            if size_bytes > limits.RESULT_BYTES:
                raise Rejected(
                    f"the values are over the limit of {limits.RESULT_BYTES} bytes for one result:"
                    " ask for fewer keys"
                )
        return values

    def _scan(self, scan: Scan) -> Page:
        pairs: list[Pair] = []
        size_bytes = 0
        start = scan.prefix if scan.after is None else max(scan.prefix, scan.after + b"\0")
        for key, value in self.pairs_from(start):
            if not key.startswith(scan.prefix):
                break
            if len(pairs) == limits.SCAN_PAGE_KEYS or size_bytes >= limits.SCAN_PAGE_BYTES:
                return Page(pairs, more=True)
            pairs.append((key, value))
            size_bytes += len(key) + len(value)
        return Page(pairs, more=False)
