"""What the formats have in common."""

import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fides_bft.errors import FidesError

Pair = tuple[bytes, bytes]
Row = tuple[bytes, bytes, int]
"""A key, its value, and the line on which they begin."""
Notify = Callable[[str], None]
"""Tells the user of a choice that was made for them."""
Show = Callable[[str, int, int | None], None]
"""Hears what is being done, how much of it is done, and the total if that is known."""

_QUOTED_CHARS = 60


class Names(NamedTuple):
    """Of the two columns, or JSON fields."""

    key: str = "key"
    value: str = "value"


class BadLine(FidesError):
    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")


def folded(name: str) -> str:
    """Without the differences that people do not mean: case, width and spaces round it."""
    return unicodedata.normalize("NFKC", name).replace("\ufeff", "").strip().casefold()


def matches(wanted: str, names: Iterable[str]) -> list[int]:
    """Where a name stands: as it is spelled, or failing that in any spelling."""
    listed, loose = list(names), folded(wanted)
    exact = [index for index, name in enumerate(listed) if name == wanted]
    return exact or [index for index, name in enumerate(listed) if folded(name) == loose]


def quoted(text: str) -> str:
    """A file's text, fit for a message."""
    return repr(text[:_QUOTED_CHARS]) + ("..." if len(text) > _QUOTED_CHARS else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def batches(pairs: Iterable[Pair], most_keys: int, full_bytes: int) -> Iterator[list[Pair]]:
    batch: list[Pair] = []
    size_bytes = 0
    for pair in pairs:
        batch.append(pair)
        size_bytes += len(pair[0]) + len(pair[1])
        if len(batch) == most_keys or size_bytes >= full_bytes:
            yield batch
            batch, size_bytes = [], 0
    if batch:
        yield batch
