"""Fitting an argument or a result to its annotation.

It is done here and not by msgspec, whose releases differ in what they accept.
"""

import math
import operator
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime, timezone
from decimal import Decimal
from typing import Any

from msgspec import inspect

from fides_bft import limits
from fides_bft.objects.annotations import SCALARS, Shape
from fides_bft.objects.records import Catalogue, RecordType, class_of
from fides_bft.objects.scalars import Misfit
from fides_bft.objects.values import Pairs

_TESTS: dict[str, Callable[[Any, Any], object]] = {
    "gt": operator.gt,
    "ge": operator.ge,
    "lt": operator.lt,
    "le": operator.le,
    "multiple_of": lambda value, factor: value % factor == 0,
    "min_length": lambda value, least: len(value) >= least,
    "max_length": lambda value, most: len(value) <= most,
    # Which other characters are letters or digits depends on the version of Python.
    "pattern": lambda value, pattern: re.search(pattern, value, re.ASCII),
    "tz": lambda value, is_aware: (value.tzinfo is not None) == is_aware,
}
_TOO_LARGE: int = 10**limits.OBJECT_DIGITS


class Extreme(Exception):
    """A value that is of the right type, and unsafe to take from a client."""


class Validator:
    def __init__(self, catalogue: Catalogue, *, is_strict: bool = False) -> None:
        """A strict one is for what a client sent. It checks constraints and numbers too."""
        self._catalogue = catalogue
        self._is_strict = is_strict

    def fit(self, shape: Shape, value: Any) -> Any:
        """A copy of the value, of exactly the declared types."""
        kind = SCALARS.get(type(shape))
        if self._is_strict and not kind:
            _check_size(shape, value)
        value = _scalar(kind, value) if kind else self._compound(shape, value)
        if self._is_strict:
            if _is_extreme(value):
                raise Extreme(f"a number that is not finite, or over {limits.OBJECT_DIGITS} digits")
            for name in shape.__struct_fields__:
                term = getattr(shape, name)
                if term is not None and name in _TESTS and not _TESTS[name](value, term):
                    raise Misfit(f"a value that breaks `{name}`")
        return value

    def _compound(self, shape: Shape, value: Any) -> object:
        fit, is_sequence = self.fit, isinstance(value, list | tuple)
        match shape:
            case inspect.ListType() if is_sequence:
                return [fit(shape.item_type, item) for item in value]
            case inspect.VarTupleType() if is_sequence:
                return tuple(fit(shape.item_type, item) for item in value)
            case inspect.TupleType() if is_sequence and len(value) == len(shape.item_types):
                return tuple(map(fit, shape.item_types, value))
            case inspect.SetType() if isinstance(value, set | frozenset):
                return {fit(shape.item_type, item) for item in value}
            case inspect.DictType() if isinstance(value, Mapping | Pairs):
                return {fit(shape.key_type, k): fit(shape.value_type, v) for k, v in value.items()}
            case inspect.TypedDictType() if isinstance(value, Mapping | Pairs):
                fields = {field.name: field.type for field in shape.fields}
                required = {field.name for field in shape.fields if field.required}
                given = {_scalar(str, name): item for name, item in value.items()}
                if required <= given.keys() <= fields.keys():
                    return {name: fit(fields[name], item) for name, item in given.items()}
            case inspect.EnumType() if type(value) is shape.cls:
                return value
            case inspect.LiteralType():
                if any(type(value) is type(other) and value == other for other in shape.values):
                    return value
            case inspect.Metadata():
                return fit(shape.type, value)
            case inspect.UnionType():
                # A float comes last, since it would take an int too.
                for option in sorted(shape.types, key=lambda t: type(t) is inspect.FloatType):
                    with suppress(Misfit):
                        return fit(option, value)
        if isinstance(shape, RecordType) and type(value) is class_of(shape):
            layout = self._catalogue.layouts[type(value)]
            parts = zip(shape.fields, layout.take_apart(value), strict=True)
            return layout.make({field.name: fit(field.type, part) for field, part in parts})
        raise _wrong(value)


def _check_size(shape: Shape, value: object) -> None:
    """Before any item is looked at, or any key hashed."""
    items = value.pairs if isinstance(value, Pairs) else value
    most = getattr(shape, "max_length", None)
    if most is not None and isinstance(items, list | tuple) and len(items) > most:
        raise Misfit("a value that breaks `max_length`")
    if isinstance(shape, inspect.DictType) and isinstance(value, Pairs):
        unsalted = sum(type(key) not in (str, bytes) for key, _ in value.pairs)
        if unsalted > limits.OBJECT_KEYS:
            raise Extreme(f"a dict with over {limits.OBJECT_KEYS} keys that are not text or bytes")


def _wrong(value: object) -> Misfit:
    return Misfit(f"an unexpected {type(value).__name__}")


def _scalar(kind: type, value: Any) -> Any:
    if kind is float and type(value) is int:
        with suppress(OverflowError):
            return float(value)
    if kind is bytes and isinstance(value, bytearray | memoryview):
        return bytes(value)
    if type(value) is not kind:
        raise _wrong(value)
    if isinstance(value, datetime) and (offset := value.utcoffset()) is not None:
        return value.replace(tzinfo=timezone(offset))
    return value


def _is_extreme(value: object) -> bool:
    """NaN is among them because it gets past `if amount <= 0`."""
    if type(value) is int:
        return abs(value) >= _TOO_LARGE
    if type(value) is Decimal:
        _, digits, exponent = value.as_tuple()
        return isinstance(exponent, str) or max(len(digits), abs(exponent)) > limits.OBJECT_DIGITS
    return type(value) is float and not math.isfinite(value)
