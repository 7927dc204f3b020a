"""The key-value state machine, over either kind of store."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import msgspec

from fides_bft import limits
from fides_bft.application import Context, StateMachine
from fides_bft.errors import CodedRejection
from fides_bft.kv import commands
from fides_bft.kv.commands import Follow, Page, Put, Scan, encode
from fides_bft.kv.draft import Draft, is_read
from fides_bft.kv.history import History, Segment

Pair = tuple[bytes, bytes]

_APPLIED: "msgspec.msgpack.Decoder[commands.Applied]" = msgspec.msgpack.Decoder(commands.Applied)
_QUERIED: "msgspec.msgpack.Decoder[commands.Queried]" = msgspec.msgpack.Decoder(commands.Queried)
_CHUNK: "msgspec.msgpack.Decoder[list[Pair] | Segment]" = msgspec.msgpack.Decoder(
    list[Pair] | Segment
)

# The decoder's own message could differ between replicas' versions of it.
_MALFORMED = (
    f"not a key-value command, or its key is over {limits.KEY_BYTES} bytes"
    f" or its value over {limits.VALUE_BYTES}"
)


class KeyValue(StateMachine):
    def __init__(self) -> None:
        self.history = History()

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
            applied = _APPLIED.decode(command)
        except (msgspec.DecodeError, RecursionError):
            raise CodedRejection("malformed-command", _MALFORMED) from None
        if type(applied) is Put:  # It cannot fail, so it needs no draft and no step for each key.
            self.put(applied.pairs)
            self.history.record(command, len(applied.pairs))
            return b""
        draft = Draft(self.get)
        result = draft.run(applied)
        for key, value in draft.changes.items():
            self.delete(key) if value is None else self.put({key: value})
        self.history.record_changes(draft.changes)
        return encode(result)

    def query(self, command: bytes, context: Context) -> bytes:
        try:
            queried = _QUERIED.decode(command)
        except (msgspec.DecodeError, RecursionError):
            raise CodedRejection("malformed-command", _MALFORMED) from None
        if isinstance(queried, Scan):
            return encode(self._scan(queried))
        if isinstance(queried, Follow):
            return encode(self.history.follow(queried, context))
        if not is_read(queried):
            raise CodedRejection("query-cannot-write", "a query cannot write")
        return encode(Draft(self.get).run(queried))

    def freeze(self) -> Iterable[bytes]:
        pairs = self.frozen_pairs()
        chunks = map(encode, iter(lambda: list(islice(pairs, limits.STORE_CHUNK_PAIRS)), []))
        return chain(self.history.segments().values(), chunks)

    def snapshot(self) -> Iterable[bytes]:
        return self.freeze()

    def restore(self, chunks: Iterable[bytes]) -> None:
        for chunk in chunks:
            decoded = _CHUNK.decode(chunk)
            self.history.load(chunk) if isinstance(decoded, Segment) else self.put(dict(decoded))

    def _scan(self, scan: Scan) -> Page:
        pairs: list[Pair] = []
        size_bytes = 0
        start = scan.prefix if scan.after is None else max(scan.prefix, scan.after + b"\0")
        for key, value in self.pairs_from(start):
            if not key.startswith(scan.prefix):
                break
            if len(pairs) == scan.most or size_bytes >= limits.SCAN_PAGE_BYTES:
                return Page(pairs, more=True)
            pairs.append((key, value if scan.with_values else b""))
            size_bytes += len(key) + len(value)
        return Page(pairs, more=False)
