"""The key-value state machine, over either kind of store."""

import weakref
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import msgspec

from fides_bft import limits
from fides_bft.application import Context, Reader, SlicedStateMachine
from fides_bft.errors import CodedRejection
from fides_bft.kv import commands
from fides_bft.kv.commands import Follow, Put, Scan, encode
from fides_bft.kv.draft import Draft
from fides_bft.kv.history import History, Segment
from fides_bft.kv.reading import MALFORMED, StoreReader, View, decode_query, scan
from fides_bft.kv.reading import Pair as Pair

_APPLIED: "msgspec.msgpack.Decoder[commands.Applied]" = msgspec.msgpack.Decoder(commands.Applied)
_CHUNK: "msgspec.msgpack.Decoder[list[Pair] | Segment]" = msgspec.msgpack.Decoder(
    list[Pair] | Segment
)


class KeyValue(SlicedStateMachine):
    def __init__(self) -> None:
        self.history = History()
        self._view: weakref.ref[View] | None = None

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

    @abstractmethod
    def frozen_view(self) -> tuple[View, int]:
        """The store as it is now, for as long as the view is held, and the bytes copied."""

    def apply(self, command: bytes, context: Context) -> bytes:
        try:
            applied = _APPLIED.decode(command)
        except (msgspec.DecodeError, RecursionError):
            raise CodedRejection("malformed-command", MALFORMED) from None
        if type(applied) is Put:  # It cannot fail, so it needs no draft and no step for each key.
            self.put(applied.pairs)
            self.history.record(command, len(applied.pairs))
            return b""
        draft = Draft(self.get)
        try:
            result = draft.run(applied)
        finally:
            self.work_steps += draft.steps
        for key, value in draft.changes.items():
            self.delete(key) if value is None else self.put({key: value})
        self.history.record_changes(draft.changes)
        return encode(result)

    def query(self, command: bytes, context: Context) -> bytes:
        queried = decode_query(command)
        if isinstance(queried, Scan):
            return encode(scan(self, queried))
        if isinstance(queried, Follow):
            return encode(self.history.follow(queried, context))
        return encode(Draft(self.get).run(queried))

    def reader(self) -> Reader:
        return StoreReader(self, self._shared_view)

    def _shared_view(self) -> tuple[View, int]:
        view = self._view() if self._view else None
        if view and view.history.position == self.history.position:
            return view, 0
        view, size_bytes = self.frozen_view()
        self._view = weakref.ref(view)
        return view, size_bytes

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
