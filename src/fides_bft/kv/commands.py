"""The key-value commands as they travel. Decoding one enforces the limits on keys and values."""

from typing import Annotated

import msgspec
from msgspec import Meta

from fides_bft import limits

Key = Annotated[bytes, Meta(max_length=limits.KEY_BYTES)]
Value = Annotated[bytes, Meta(max_length=limits.VALUE_BYTES)]
INTEGERS = range(-(2**63), 2**63)


class Command(msgspec.Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    pass


class Put(Command, tag=1):
    pairs: dict[Key, Value]


class Delete(Command, tag=2):
    key: Key


class Swap(Command, tag=3):
    key: Key
    expected: Value | None
    new: Value | None


class Increment(Command, tag=4):
    key: Key
    amount: int


class Get(Command, tag=5):
    keys: list[Key]


class Scan(Command, tag=6):
    prefix: Key
    after: Key | None


class Page(msgspec.Struct, array_like=True):
    pairs: list[tuple[bytes, bytes]]
    more: bool


Write = Put | Delete | Swap | Increment
Read = Get | Scan

encode = msgspec.msgpack.Encoder().encode
