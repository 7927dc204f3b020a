"""Reading a replicated class when it is defined, and refusing what could not be replicated."""

import dataclasses
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from types import FunctionType
from typing import Any, ClassVar, Final, get_origin, get_type_hints

from fides_bft.errors import ConfigError
from fides_bft.objects import values
from fides_bft.objects.annotations import describe, shape_of
from fides_bft.objects.methods import Method, role_of
from fides_bft.objects.records import Catalogue
from fides_bft.objects.scalars import Misfit
from fides_bft.objects.validation import Validator

_NOT_THE_USERS = "_schema", "_abc_impl", "_is_protocol", "_is_runtime_protocol"


class Schema:
    def __init__(self, cls: type, base: type) -> None:
        """`base` is `Replicated`, whose names `cls` may not use."""
        self.name = cls.__name__
        self.catalogue = Catalogue()
        self.defaults: dict[str, bytes] = {}
        """Each field's first value. It is encoded, so that each instance gets a copy."""
        self.methods: dict[str, Method] = {}
        self._owners = [owner for owner in cls.__mro__ if owner not in base.__mro__]
        self._members = {n: m for owner in reversed(self._owners) for n, m in vars(owner).items()}
        hints = {n: h for n, h in self._hints(cls).items() if n not in base.__annotations__}
        taken = {*dir(base), *base.__annotations__, "close"}
        for name in [*hints, *self._members]:
            if name in _NOT_THE_USERS or (name.startswith("__") and name.endswith("__")):
                continue
            with self._about(name):
                if name in taken:
                    raise ConfigError("Fides uses this name: choose another")
                if name not in hints:
                    self._add_member(name, self._members[name])
                elif name not in self.defaults and not _is_constant(hints[name]):
                    self._add_field(name, hints[name])

    @contextmanager
    def _about(self, name: str) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            raise ConfigError(f"{self.name}.{name}: {error}") from None
        except Misfit as error:
            raise ConfigError(f"{self.name}.{name} holds {error}") from None

    def _hints(self, annotated: Any) -> dict[str, Any]:
        nested = {name: m for name, m in self._members.items() if isinstance(m, type)}
        try:
            return get_type_hints(annotated, localns=nested, include_extras=True)
        except NameError as error:
            raise ConfigError(
                f"an annotation names {error.name}: define that in the module, above {self.name}"
            ) from None

    def _add_field(self, name: str, annotation: object) -> None:
        if name.isupper():  # As state, its old value would outlive an upgrade that changed it.
            raise ConfigError("a constant's annotation needs Final, and state needs small letters")
        shape = shape_of(annotation, self.catalogue)
        default = self._members.get(name, dataclasses.MISSING)
        if isinstance(default, dataclasses.Field):
            factory = default.default_factory
            default = default.default if factory is dataclasses.MISSING else factory()
        if default is dataclasses.MISSING:
            raise ConfigError("it needs a default, which is its value in a new cluster")
        try:
            values.encode(default, self.catalogue)  # Fitting would make a defaultdict a dict.
            fitted = Validator(self.catalogue).fit(shape, default)
        except Misfit as error:
            raise ConfigError(f"its default must be {describe(shape)}, and holds {error}") from None
        self.defaults[name] = values.encode(fitted, self.catalogue)

    def _add_member(self, name: str, member: Any) -> None:
        if role_of(member):
            if not isinstance(member, FunctionType) or _is_suspendable(inspect.unwrap(member)):
                raise ConfigError("it must be a plain method, and not async or a generator")
            if name.startswith("_"):
                raise ConfigError("clients cannot call a name that begins with an underscore")
            self.methods[name] = Method(name, member, self._hints(member), self.catalogue)
        elif any(role_of(vars(owner).get(name)) for owner in self._owners):
            raise ConfigError("it overrides a command or query, so it needs the decorator too")
        elif isinstance(member, cached_property):
            raise ConfigError("a snapshot would lose its cache: use a property")
        elif not (callable(member) or hasattr(member, "__get__") or name.isupper()):
            raise ConfigError(
                "state needs an annotation, and a constant needs capitals or ClassVar"
            )


def _is_constant(annotation: object) -> bool:
    return (get_origin(annotation) or annotation) in (ClassVar, Final)


def _is_suspendable(function: FunctionType) -> bool:
    tests = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    return any(test(function) for test in tests)
