"""Turning a caller's arguments into commands, for both kinds of client."""

from collections.abc import Iterable, Mapping

import msgspec

from fides_bft import limits
from fides_bft.errors import Rejected
from fides_bft.kv import commands
from fides_bft.kv.commands import Delete, Get, Increment, Page, Put, Scan, Swap, encode

Data = bytes | bytearray | memoryview | str
Pairs = Iterable[tuple[Data, Data]] | Mapping[bytes, bytes] | Mapping[str, str]

to_bool = msgspec.msgpack.Decoder(bool).decode
to_int = msgspec.msgpack.Decoder(int).decode
to_values = msgspec.msgpack.Decoder(list[bytes | None]).decode
to_page = msgspec.msgpack.Decoder(Page).decode


def _bytes(data: Data, what: str, limit_bytes: int) -> bytes:
    if type(data) is not bytes:
        if not isinstance(data, Data):
            raise TypeError(f"a {what} must be bytes or str, not {type(data).__name__}")
        try:
            data = data.encode() if isinstance(data, str) else bytes(data)
        except UnicodeEncodeError as error:
            raise Rejected(f"a {what} is not valid text ({error.reason}): pass bytes") from None
    if len(data) > limit_bytes:
        raise Rejected(f"a {what} of {len(data)} bytes is over the limit of {limit_bytes}")
    return data


def _key(key: Data) -> bytes:
    return _bytes(key, "key", limits.KEY_BYTES)


def _value(value: Data) -> bytes:
    return _bytes(value, "value", limits.VALUE_BYTES)


def put(key: Data, value: Data) -> bytes:
    return encode(Put({_key(key): _value(value)}))


def put_many(pairs: Pairs) -> bytes:
    listed = list(pairs.items() if isinstance(pairs, Mapping) else pairs)
    try:
        # Pairs that are bytes already are checked with no Python step for each.
        checked = msgspec.convert(
            dict(listed), dict[commands.Key, commands.Value], builtin_types=[bytes]
        )
    except (msgspec.ValidationError, TypeError, ValueError):
        if any(isinstance(pair, Data) for pair in listed):  # "ab" would unpack as a pair.
            raise TypeError("put_many takes a list of pairs: use put for one") from None
        checked = {_key(key): _value(value) for key, value in listed}
    return encode(Put(checked))


def delete(key: Data) -> bytes:
    return encode(Delete(_key(key)))


def cas(key: Data, expected: Data | None, new: Data | None) -> bytes:
    values = [None if value is None else _value(value) for value in (expected, new)]
    return encode(Swap(_key(key), *values))


def incr(key: Data, amount: int) -> bytes:
    if not isinstance(amount, int):
        raise TypeError(f"an amount must be an int, not {type(amount).__name__}")
    if amount not in commands.INTEGERS:
        raise Rejected("the amount does not fit in a signed 64-bit integer")
    return encode(Increment(_key(key), int(amount)))


def get_many(keys: Iterable[Data]) -> bytes:
    if isinstance(keys, Data):
        raise TypeError("get_many takes a list of keys: use get for one")
    return encode(Get([_key(key) for key in keys]))


def scan(prefix: Data, previous: Page | None) -> bytes:
    return encode(Scan(_key(prefix), previous.pairs[-1][0] if previous else None))
