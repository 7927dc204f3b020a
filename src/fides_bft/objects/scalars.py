"""Single values as tokens.

A token is one of MessagePack's own scalars, or bytes with a code that says what they hold. Each
value has one token and no other is accepted, so it does not matter how lenient a parser is.
"""

import math
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID

from fides_bft.base.codec import Record


class Tagged(Record, frozen=True):
    """Not a MessagePack extension, since some releases of msgspec leak those."""

    code: int
    data: bytes


Token = bool | int | float | str | Tagged | None

_MICROSECOND = timedelta(microseconds=1)
_SURROGATE = re.compile("[\ud800-\udfff]")


class Misfit(Exception):
    """A value cannot be encoded or decoded, or is not of the type that was declared."""


def _join(*numbers: int) -> bytes:
    return b" ".join(b"%d" % number for number in numbers)


def _split(data: bytes) -> list[int]:
    return [int(word[:32]) for word in data.split(maxsplit=9)]


def _write_datetime(value: datetime) -> bytes:
    numbers = [*value.timetuple()[:6], value.microsecond, value.fold]
    if (offset := value.utcoffset()) is None:
        return _join(*numbers)
    if type(value.tzinfo) is not timezone or value.tzname() != timezone(offset).tzname(None):
        raise Misfit("a datetime in a named zone, whose rules differ by machine: keep it in UTC")
    return _join(*numbers, offset // _MICROSECOND)


def _read_datetime(data: bytes) -> datetime:
    year, month, day, hour, minute, second, microsecond, fold, *offset = _split(data)
    zone = timezone(offset[0] * _MICROSECOND) if offset else None
    return datetime(year, month, day, hour, minute, second, microsecond, zone, fold=fold)


# The codes are part of the format. Those from 16 up are in `values`.
_TAGGED: dict[type, tuple[int, Callable[[Any], bytes], Callable[[bytes], object]]] = {
    bytes: (0, bytes, bytes),
    int: (
        1,
        lambda value: value.to_bytes(value.bit_length() // 8 + 1, signed=True),
        lambda data: int.from_bytes(data, signed=True),
    ),
    str: (
        2,
        lambda value: value.encode(errors="surrogatepass"),
        lambda data: data.decode(errors="surrogatepass"),
    ),
    # The case of the exponent's letter is a setting of the thread.
    Decimal: (3, lambda value: str(value).upper().encode(), lambda data: Decimal(data.decode())),
    UUID: (4, lambda value: value.bytes, lambda data: UUID(bytes=data)),
    datetime: (5, _write_datetime, _read_datetime),
    date: (6, lambda value: _join(*value.timetuple()[:3]), lambda data: date(*_split(data))),
    timedelta: (
        7,
        lambda value: _join(value // _MICROSECOND),
        lambda data: _split(data)[0] * _MICROSECOND,
    ),
}
_READERS = {code: read for code, _, read in _TAGGED.values()}

TYPES = frozenset({type(None), bool, float, *_TAGGED})


def write(value: Any) -> Token:
    """The value's exact type must be in `TYPES`."""
    kind, token = type(value), value
    if kind is str:
        is_native = value.isascii() or not _SURROGATE.search(value)
    elif kind is int:
        is_native = -(2**63) <= value < 2**63
    else:
        is_native = kind not in _TAGGED
        if kind is float and math.isnan(value):
            token = math.nan  # Processors differ in the bits of the ones that they make.
    if not is_native:
        code, to_bytes, _ = _TAGGED[kind]
        return Tagged(code, to_bytes(value))
    native: Token = token
    return native


def read(token: Tagged) -> object:
    try:
        value = _READERS[token.code](token.data)
    except (LookupError, ValueError, TypeError, ArithmeticError):
        raise Misfit("a malformed value") from None
    if write(value) != token:
        raise Misfit("a malformed value")
    return value
