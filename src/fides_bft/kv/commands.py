"""The key-value commands as they travel. Decoding one enforces the limits on keys and values."""

from typing import Annotated

import msgspec
from msgspec import Meta

from fides_bft import limits

Key = Annotated[bytes, Meta(max_length=limits.KEY_BYTES)]
Value = Annotated[bytes, Meta(max_length=limits.VALUE_BYTES)]
Expected = Value | bool
"""What a key must hold, or only whether it must exist."""


class Command(msgspec.Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    pass


class Put(Command, tag=1):
    """Alone its result is empty, and as a step None."""

    pairs: dict[Key, Value]


class Delete(Command, tag=2):
    """Gives whether the key was there."""

    key: Key


class Swap(Command, tag=3):
    """Gives whether the key was as expected, and so was set or deleted."""

    key: Key
    expected: Expected
    new: Value | None


class Increment(Command, tag=4):
    """Gives the new value."""

    key: Key
    amount: int


class Get(Command, tag=5):
    """Gives a list of values, with None for a missing key."""

    keys: list[Key]


class Count(Command, tag=6):
    """Gives how many of the keys exist."""

    keys: list[Key]


class AddFraction(Command, tag=10):
    """Gives the new value, as it is stored."""

    key: Key
    amount: bytes


Step = Put | Delete | Swap | Increment | AddFraction | Get | Count


class Transaction(Command, tag=7):
    """Gives the steps' results in a list, or None if a key was not as expected.

    Each step sees those before it. One that is refused undoes them all, unless `goes_on`: then
    its result is `Refused`, as in a transaction of Redis.
    """

    expected: dict[Key, Expected]
    steps: Annotated[list[Step], Meta(max_length=limits.TRANSACTION_STEPS)]
    goes_on: bool = False


class Refused(msgspec.Struct):
    reason: str


class Scan(Command, tag=8):
    """Gives a `Page`, whose values are empty if they are not wanted."""

    prefix: Key
    after: Key | None
    most: Annotated[int, Meta(ge=1, le=limits.SCAN_PAGE_KEYS)] = limits.SCAN_PAGE_KEYS
    with_values: bool = True


class Page(msgspec.Struct, array_like=True):
    pairs: list[tuple[bytes, bytes]]
    more: bool


class Follow(Command, tag=9):
    """Gives `Changes`: those after a position, or for None just the latest position."""

    prefix: Key
    after: Annotated[int, Meta(ge=0)] | None


class Change(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One key's new value, which is None if it was deleted."""

    key: bytes
    value: bytes | None
    position: int
    """Counts every change to the store, from 1. A watch can resume after it."""


class Changes(msgspec.Struct, array_like=True):
    changes: list[Change]
    through: int
    """The position up to which `changes` has all that match."""
    earliest: int
    latest: int
    """The positions after which the store can be followed."""
    commit: int
    """Where in the log the question was answered."""


Applied = Step | Transaction
Queried = Step | Transaction | Scan | Follow
"""A query is refused if any of its steps is a write."""

encode = msgspec.msgpack.Encoder().encode
