"""Any value as a flat list of tokens: a container's heading, and then its contents.

A replica that restores a snapshot must go on exactly as one that never stopped. So a value is
written as it is, and not as it was declared: an int in a float field stays an int, and a dict keeps
its order. In a snapshot, a list that is in two places comes back as one list. Only a set's order is
lost, since that differs between processes anyway.

Tokens do not nest, so no decoder's verdict depends on the depth of its stack.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import chain
from typing import Annotated, Any, Literal

import msgspec

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.objects import scalars
from fides_bft.objects.records import Catalogue
from fides_bft.objects.scalars import Misfit, Tagged, Token

# The codes are part of the format.
_CONTAINERS: dict[type, int] = {list: 16, tuple: 17, dict: 18, set: 19, frozenset: 20}
_RECORD, _MEMBER, _AGAIN = 21, 22, 23
_KINDS = {code: kind for kind, code in _CONTAINERS.items()}
_MUTABLE = list, dict, set
_TOO_DEEP = f"a value that is nested over {limits.OBJECT_DEPTH} deep, or holds itself"

_TOKENS: "codec.Decoder[list[Token]]" = codec.Decoder(
    Annotated[list[Token], msgspec.Meta(max_length=limits.REQUEST_BYTES)]
)


Source = Literal["snapshot", "argument", "result"]


@dataclass(frozen=True, slots=True)
class Pairs:
    """A client's dict. Keys can be chosen to collide, so none is hashed before it is wanted."""

    pairs: list[tuple[Any, Any]]

    def items(self) -> list[tuple[Any, Any]]:
        return self.pairs


def _counted(code: int, count: int) -> Tagged:
    return Tagged(code, count.to_bytes((count.bit_length() + 7) // 8))


class Writer:
    def __init__(self, catalogue: Catalogue, *, is_snapshot: bool = False) -> None:
        self.tokens: list[Token] = []
        self._catalogue = catalogue
        self._is_snapshot = is_snapshot
        self._seen: dict[int, tuple[int, object]] = {}
        """By its address, each mutable value's place among all the containers that have ended."""
        self._ended = 0

    def write(self, value: Any, depth: int = 0) -> None:
        kind, append = type(value), self.tokens.append
        if kind in scalars.TYPES:
            return append(scalars.write(value))
        if id(value) in self._seen:
            return append(_counted(_AGAIN, self._seen[id(value)][0]))
        if isinstance(value, Enum) and self._catalogue.classes.get(kind.__name__) is kind:
            return append(Tagged(_MEMBER, f"{kind.__name__} {value._name_}".encode()))
        if depth >= limits.OBJECT_DEPTH:
            raise Misfit(_TOO_DEEP)
        parts: Iterable[object] = value
        if layout := self._catalogue.layouts.get(kind):
            append(Tagged(_RECORD, layout.heading))
            parts = layout.take_apart(value)
        elif kind in _CONTAINERS:
            append(_counted(_CONTAINERS[kind], len(value)))
            if kind is dict:
                parts = chain.from_iterable(value.items())
            elif kind in (set, frozenset):
                parts = sorted(value, key=lambda part: encode(part, self._catalogue, depth + 1))
        else:
            raise Misfit(f"a value of the type {kind.__name__}, which no annotation declares")
        for part in parts:
            self.write(part, depth + 1)
        if self._is_snapshot and (layout.is_mutable if layout else kind in _MUTABLE):
            self._seen[id(value)] = self._ended, value  # Held, so that no other gets its address.
        self._ended += 1
        return None


class Reader:
    def __init__(self, chunks: Iterable[bytes], catalogue: Catalogue, source: Source) -> None:
        self._tokens = chain.from_iterable(map(_TOKENS.decode, chunks))
        self._catalogue = catalogue
        self._source = source
        self._seen: list[object] = []

    def read_all(self, count: int) -> list[Any]:
        """The chunks must hold exactly this many values."""
        try:
            found = [self._read(0) for _ in range(count)]
            if next(self._tokens, self) is not self:
                raise Misfit("more than was expected")
        except StopIteration:
            raise Misfit("less than was expected") from None
        except (ValueError, LookupError, TypeError, msgspec.DecodeError):
            raise Misfit("a malformed value") from None
        return found

    def _read(self, depth: int) -> object:
        token = next(self._tokens)
        if type(token) is not Tagged:
            return token
        if token.code == _AGAIN:
            return self._seen[int.from_bytes(token.data)]
        if token.code == _MEMBER:
            return self._member(*str(token.data, "utf-8").split(" ", 1))
        if token.code != _RECORD and token.code not in _KINDS:
            return scalars.read(token)
        if depth >= limits.OBJECT_DEPTH:
            raise Misfit(_TOO_DEEP)
        if token.code == _RECORD:
            name, *fields = str(token.data, "utf-8").split(" ")
            value = self._record(name, fields, depth + 1)
        else:
            value = self._container(_KINDS[token.code], int.from_bytes(token.data), depth + 1)
        if self._source == "snapshot":
            self._seen.append(value)
        return value

    def _member(self, name: str, member: str) -> object:
        members = getattr(self._class(name), "__members__", {})
        if member not in members:
            raise Misfit(f"{name}.{member}, which is not declared")
        return members[member]

    def _record(self, name: str, fields: list[str], depth: int) -> object:
        layout = self._catalogue.layouts[self._class(name)]
        # In a result they are dropped, so that old clients go on working after an upgrade.
        if self._source != "result" and (unknown := set(fields) - set(layout.fields)):
            raise Misfit(f"a {name} with `{min(unknown)}`, which is not declared")
        return layout.make({field: self._read(depth) for field in fields})

    def _container(self, kind: type, count: int, depth: int) -> object:
        is_argument = self._source == "argument"
        if kind is dict:
            pairs = [(self._read(depth), self._read(depth)) for _ in range(count)]
            return Pairs(pairs) if is_argument else dict(pairs)
        if is_argument and kind in (set, frozenset):
            raise Misfit("a set")
        return kind([self._read(depth) for _ in range(count)])

    def _class(self, name: str) -> type:
        if name not in self._catalogue.classes:
            raise Misfit(f"a {name}, which no annotation declares")
        return self._catalogue.classes[name]


def encode(value: object, catalogue: Catalogue, depth: int = 0) -> bytes:
    writer = Writer(catalogue)
    writer.write(value, depth)
    return codec.encode(writer.tokens)


def decode(data: bytes, catalogue: Catalogue, source: Source = "result") -> object:
    return Reader([data], catalogue, source).read_all(1)[0]


def chunks(tokens: list[Token]) -> Iterator[bytes]:
    """They are cut at any depth, so only a long string makes a long chunk."""
    start = size_bytes = 0
    for end, token in enumerate(tokens, 1):
        size_bytes += 8
        if type(token) is str:
            size_bytes += len(token)
        elif type(token) is Tagged:
            size_bytes += len(token.data)
        if size_bytes >= limits.OBJECT_CHUNK_BYTES or end == len(tokens):
            yield codec.encode(tokens[start:end])
            start, size_bytes = end, 0
