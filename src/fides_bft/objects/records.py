"""The user's own classes of values: dataclasses, Structs, named tuples and enums.

They are encoded by name, and only those that a replicated class's annotations mention can be made.
"""

import copy
import dataclasses
from collections.abc import Callable
from enum import Enum, Flag
from functools import cached_property, partial
from typing import Any, get_origin

import msgspec
from msgspec import inspect

from fides_bft.application import Context
from fides_bft.objects.scalars import Misfit

RecordType = inspect.DataclassType | inspect.StructType | inspect.NamedTupleType


def class_of(shape: RecordType) -> Any:
    return get_origin(shape.cls) or shape.cls


class Layout:
    """How to take a record apart, and to make one without running any of its code."""

    def __init__(self, shape: RecordType) -> None:
        self.cls = cls = class_of(shape)
        self.name: str = cls.__name__
        self.fields = [field.name for field in shape.fields]
        self.heading = " ".join([self.name, *self.fields]).encode()
        settings = getattr(cls, "__dataclass_params__", getattr(cls, "__struct_config__", None))
        self.is_mutable = settings is not None and not settings.frozen
        if cls is Context:
            raise Misfit("Context, which a client could forge: use `self.context`")
        if settings is None and not issubclass(cls, tuple):
            raise Misfit(f"{self.name}, which is not a dataclass, Struct or NamedTuple")
        if settings is not None and not settings.eq:
            raise Misfit(f"{self.name}, which is compared by its address: drop `eq=False`")
        if hasattr(cls, "__post_init__"):
            raise Misfit(f"{self.name}, which has __post_init__: do that work in the command")
        if any(isinstance(getattr(cls, name, None), cached_property) for name in dir(cls)):
            raise Misfit(f"{self.name}, which has a cached_property: use a property")
        self._defaults: dict[str, Callable[[], object]] = {}
        for field in shape.fields:
            if field.default is not msgspec.NODEFAULT:
                self._defaults[field.name] = partial(copy.deepcopy, field.default)
            elif field.default_factory in (list, dict, set, tuple):
                # No other is run: by leaving a field out, a client could have us call `uuid4`.
                self._defaults[field.name] = field.default_factory
            elif not field.required and field.default_factory is msgspec.NODEFAULT:
                raise Misfit(f"{self.name}, whose `{field.name}` may be UNSET: use None")

    def take_apart(self, record: object) -> list[object]:
        if extra := getattr(record, "__dict__", {}).keys() - self.fields:
            raise Misfit(f"a {self.name} with the undeclared attribute `{min(extra)}`")
        try:
            return [getattr(record, name) for name in self.fields]
        except AttributeError as error:
            raise Misfit(f"a {self.name} that lacks `{error.name}`") from None

    def make(self, given: dict[str, object]) -> object:
        """Fields that are not given take their defaults, and unknown ones are dropped."""
        values = {}
        for name in self.fields:
            if name not in given and name not in self._defaults:
                raise Misfit(f"a {self.name} without `{name}`, which has no constant default")
            values[name] = given[name] if name in given else self._defaults[name]()
        if issubclass(self.cls, tuple):
            return tuple.__new__(self.cls, values.values())
        if not dataclasses.is_dataclass(self.cls):
            return self.cls(**values)
        record = object.__new__(self.cls)  # type: ignore[arg-type]
        for name, value in values.items():
            object.__setattr__(record, name, value)
        return record


class Catalogue:
    """The classes that one replicated class mentions."""

    def __init__(self) -> None:
        self.layouts: dict[type, Layout] = {}
        self.classes: dict[str, type] = {}

    def add_record(self, shape: RecordType) -> None:
        layout = Layout(shape)
        self._name(layout.cls)
        self.layouts[layout.cls] = layout

    def add_enum(self, cls: type[Enum]) -> None:
        if issubclass(cls, Flag):
            raise Misfit(f"the Flag {cls.__name__}: use an int, or a list of an Enum")
        self._name(cls)

    def _name(self, cls: type) -> None:
        if self.classes.setdefault(cls.__name__, cls) is not cls:
            raise Misfit(f"a second class named {cls.__name__}: rename one")
