"""Turning a caller's arguments into commands, for both kinds of client."""

from collections.abc import Iterable, Mapping

import msgspec

from fides_bft import limits
from fides_bft.errors import Rejected
from fides_bft.kv import commands, numbers
from fides_bft.kv.commands import (
    Changes,
    Delete,
    Expected,
    Follow,
    Get,
    Increment,
    Page,
    Put,
    Scan,
    Step,
    Swap,
    Transaction,
    encode,
)

Data = bytes | bytearray | memoryview | str
Pairs = Iterable[tuple[Data, Data]] | Mapping[bytes, bytes] | Mapping[str, str]
Condition = Data | bool | None
Conditions = Mapping[bytes, Condition] | Mapping[str, Condition]
Amounts = Mapping[bytes, int] | Mapping[str, int]

to_bool = msgspec.msgpack.Decoder(bool).decode
to_int = msgspec.msgpack.Decoder(int).decode
to_values = msgspec.msgpack.Decoder(list[bytes | None]).decode
to_page = msgspec.msgpack.Decoder(Page).decode
to_changes = msgspec.msgpack.Decoder(Changes).decode


def to_success(result: bytes) -> bool:
    """Whether a transaction's keys were as expected."""
    return result != encode(None)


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


def checked_key(key: Data) -> bytes:
    return _bytes(key, "key", limits.KEY_BYTES)


def checked_value(value: Data) -> bytes:
    return _bytes(value, "value", limits.VALUE_BYTES)


def put(key: Data, value: Data) -> bytes:
    return encode(Put({checked_key(key): checked_value(value)}))


def put_many(pairs: Pairs) -> bytes:
    return encode(_put(_listed(pairs)))


def _listed(pairs: Pairs) -> list[tuple[Data, Data]]:
    return list(pairs.items() if isinstance(pairs, Mapping) else pairs)


def _put(listed: list[tuple[Data, Data]]) -> Put:
    try:
        # Pairs that are bytes already are checked with no Python step for each.
        checked = msgspec.convert(
            dict(listed), dict[commands.Key, commands.Value], builtin_types=[bytes]
        )
    except (msgspec.ValidationError, TypeError, ValueError):
        if any(isinstance(pair, Data) for pair in listed):  # "ab" would unpack as a pair.
            raise TypeError("put_many takes a list of pairs: use put for one") from None
        checked = {checked_key(key): checked_value(value) for key, value in listed}
    return Put(checked)


def delete(key: Data) -> bytes:
    return encode(Delete(checked_key(key)))


def cas(key: Data, expected: Data | None, new: Data | None) -> bytes:
    held = False if expected is None else checked_value(expected)
    return encode(Swap(checked_key(key), held, None if new is None else checked_value(new)))


def incr(key: Data, amount: int) -> bytes:
    return encode(_increment(key, amount))


def _increment(key: Data, amount: int) -> Increment:
    if not isinstance(amount, int):
        raise TypeError(f"an amount must be an int, not {type(amount).__name__}")
    if amount not in numbers.INTEGERS:
        raise Rejected("the amount does not fit in a signed 64-bit integer")
    return Increment(checked_key(key), int(amount))


def transact(
    expect: Conditions | None, put: Pairs, delete: Iterable[Data], incr: Amounts | None
) -> bytes:
    if isinstance(delete, Data):
        raise TypeError("`delete` takes a list of keys")
    if not all(isinstance(given, Mapping | None) for given in (expect, incr)):
        raise TypeError("`expect` and `incr` each take a dict")
    expected: dict[bytes, Expected] = {}
    for key, condition in (expect or {}).items():
        held = bool(condition) if isinstance(condition, bool | None) else checked_value(condition)
        if expected.setdefault(checked_key(key), held) != held:
            raise Rejected(f"the key {key!r} is in `expect` both as text and as bytes")
    listed = _listed(put)
    written = _put(listed)
    others: list[Delete | Increment] = [
        Delete(key) for key in dict.fromkeys(map(checked_key, delete))
    ]
    others += [_increment(key, amount) for key, amount in (incr or {}).items()]
    seen: set[bytes] = set()
    for key in [checked_key(key) for key, _ in listed] + [step.key for step in others]:
        if key in seen:
            raise Rejected(f"the key {key!r} is written twice in one transaction")
        seen.add(key)
    steps: list[Step] = [written, *others]
    if len(steps) > limits.TRANSACTION_STEPS:
        raise Rejected(
            f"a transaction is limited to {limits.TRANSACTION_STEPS - 1} deletes and increments"
        )
    return encode(Transaction(expected, steps))


def get_many(keys: Iterable[Data]) -> bytes:
    if isinstance(keys, Data):
        raise TypeError("get_many takes a list of keys: use get for one")
    return encode(Get([checked_key(key) for key in keys]))


def scan(prefix: Data, previous: Page | None) -> bytes:
    after = previous.pairs[-1][0] if previous else None
    return encode(Scan(checked_key(prefix), after, limits.SCAN_PAGE_KEYS))


def follow(prefix: Data, after: int | None) -> bytes:
    if not isinstance(after, int | None):
        raise TypeError(f"a position must be an int, not {type(after).__name__}")
    if after is not None and after not in range(numbers.INTEGERS.stop):
        raise Rejected(f"{after} is not a position: they count from 0, in 63 bits")
    return encode(Follow(checked_key(prefix), after if after is None else int(after)))
