"""The store's queries, on the live store or on a frozen view of it."""

from collections.abc import Callable, Iterator
from typing import Protocol

import msgspec

from fides_bft import limits
from fides_bft.application import Context, Reader
from fides_bft.errors import CodedRejection
from fides_bft.kv import commands
from fides_bft.kv.commands import Follow, Page, Scan, encode
from fides_bft.kv.draft import Draft, is_read
from fides_bft.kv.history import History

Pair = tuple[bytes, bytes]

_QUERIED: "msgspec.msgpack.Decoder[commands.Queried]" = msgspec.msgpack.Decoder(commands.Queried)

# The decoder's own message could differ between replicas' versions of it.
MALFORMED = (
    f"not a key-value command, or its key is over {limits.KEY_BYTES} bytes"
    f" or its value over {limits.VALUE_BYTES}"
)


class View(Protocol):
    history: History

    def get(self, key: bytes) -> bytes | None: ...

    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        """In key order."""


def decode_query(command: bytes) -> commands.Queried:
    try:
        queried = _QUERIED.decode(command)
    except (msgspec.DecodeError, RecursionError):
        raise CodedRejection("malformed-command", MALFORMED) from None
    if not (isinstance(queried, Scan | Follow) or is_read(queried)):
        raise CodedRejection("query-cannot-write", "a query cannot write")
    return queried


def scan(view: View, wanted: Scan) -> Page:
    pairs: list[Pair] = []
    size_bytes = 0
    start = wanted.prefix if wanted.after is None else max(wanted.prefix, wanted.after + b"\0")
    for key, value in view.pairs_from(start):
        if not key.startswith(wanted.prefix):
            break
        if len(pairs) == wanted.most or size_bytes >= limits.SCAN_PAGE_BYTES:
            return Page(pairs, more=True)
        pairs.append((key, value if wanted.with_values else b""))
        size_bytes += len(key) + len(value)
    return Page(pairs, more=False)


class StoreReader(Reader):
    def __init__(self, live: View, frozen: Callable[[], tuple[View, int]]) -> None:
        self._view = live
        self._frozen = frozen
        self._history_steps = 0

    def begin(self) -> None:
        self._history_steps = 0

    def freeze(self) -> int:
        self._view, size_bytes = self._frozen()
        return size_bytes

    def query(self, command: bytes, context: Context) -> Iterator[bytes | None]:
        queried = decode_query(command)
        if isinstance(queried, Scan):
            yield encode(scan(self._view, queried))
        elif isinstance(queried, Follow):
            changes, steps = self._view.history.search(queried, context, self._history_steps)
            self._history_steps += steps
            yield encode(changes)
        else:
            yield encode((yield from Draft(self._get).read(queried)))

    def _get(self, key: bytes) -> bytes | None:
        return self._view.get(key)
