"""Commands and queries: marking them, and carrying their calls and results.

    call   = version (1), [method's name, {parameter's name: value}]
    result = value

Every refusal is in our own words and in ASCII, so it is the same on every replica.
"""

import inspect
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, TypeVar

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.errors import ApplicationError, CodedRejection, ConfigError, ProtocolError
from fides_bft.objects import values
from fides_bft.objects.annotations import Shape, describe, shape_of
from fides_bft.objects.records import Catalogue
from fides_bft.objects.scalars import Misfit
from fides_bft.objects.validation import Extreme, Validator

F = TypeVar("F", bound=Callable[..., Any])

_VERSION = b"\x01"
_CALL = codec.Decoder(tuple[str, dict[str, bytes]])
_MARK = "__fides_role__"


def command(method: F) -> F:
    """Let clients call this method. It may change the state, and must be deterministic."""
    return _marked(method, "command")


def query(method: F) -> F:
    """Let clients call this method, even those with the role `read`. It must change nothing."""
    return _marked(method, "query")


def _marked(method: F, role: str) -> F:
    if not isinstance(method, FunctionType) or role_of(method):
        name = getattr(method, "__qualname__", type(method).__name__)
        raise ConfigError(f"@{role} cannot go on {name}: put it on a plain method, once")
    setattr(method, _MARK, role)
    return method


def role_of(member: object) -> str | None:
    """It sees through `property` and `staticmethod`, so that those are refused and not ignored."""
    inner = getattr(member, "fget", getattr(member, "__func__", member))
    return getattr(inner, _MARK, None)


def quoted(name: str) -> str:
    return ascii(name[: limits.OBJECT_NAME_CHARS])


def read_call(data: bytes) -> tuple[str, dict[str, bytes]]:
    try:
        if data.startswith(_VERSION):
            return codec.decode(_CALL, data[1:])
    except ProtocolError:
        pass
    raise CodedRejection(
        "malformed-command", "this is not a method call in format 1: use the class's `connect`"
    )


class Method:
    def __init__(
        self, name: str, function: FunctionType, hints: Mapping[str, object], catalogue: Catalogue
    ) -> None:
        self.name, self.function, self.role = name, function, role_of(function)
        self._catalogue = catalogue
        self._loose, self._strict = Validator(catalogue), Validator(catalogue, is_strict=True)
        signature = inspect.signature(function)
        self._parameters = list(signature.parameters.values())[1:]
        self._signature = signature.replace(parameters=self._parameters)
        self._shapes: dict[str, Shape] = {}
        self._defaults: dict[str, bytes] = {}
        """Encoded, so that each call gets a copy."""
        if not signature.parameters:
            raise ConfigError("it needs `self`")
        for parameter in self._parameters:
            self._admit(parameter, hints)
        if "return" not in hints:
            raise ConfigError("its result needs an annotation, if only `-> None`")
        try:
            self._result = shape_of(hints["return"], catalogue)
        except Misfit as error:
            raise ConfigError(f"its result holds {error}") from None

    def _admit(self, parameter: inspect.Parameter, hints: Mapping[str, object]) -> None:
        name = parameter.name
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise ConfigError(f"`{name}` takes any number of arguments: take a list or a dict")
        if name not in hints:
            raise ConfigError(f"`{name}` needs an annotation")
        try:
            self._shapes[name] = shape_of(hints[name], self._catalogue, is_argument=True)
        except Misfit as error:
            raise ConfigError(f"`{name}` holds {error}") from None
        if parameter.default is not parameter.empty:
            try:
                self._defaults[name] = self._pack(self._shapes[name], parameter.default)
            except Misfit as error:
                raise ConfigError(f"the default of `{name}` holds {error}") from None

    def _pack(self, shape: Shape, value: object) -> bytes:
        return values.encode(self._loose.fit(shape, value), self._catalogue)

    def _wanted(self, name: str) -> str:
        return f"{self.name}(): `{name}` must be {describe(self._shapes[name])}"

    # On a client

    def write_call(self, args: tuple[object, ...], kwargs: dict[str, object]) -> bytes:
        try:
            given = self._signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{self.name}(): {error}") from None
        arguments = {}
        for name, value in given.items():
            try:
                arguments[name] = self._pack(self._shapes[name], value)
            except Misfit as error:
                raise TypeError(f"{self._wanted(name)}, and holds {error}") from None
        return _VERSION + codec.encode((self.name, arguments))

    def read_result(self, data: bytes) -> Any:
        try:
            return self._loose.fit(self._result, values.decode(data, self._catalogue))
        except Misfit as error:
            raise ApplicationError(
                f"{self.name}() ran, but its result holds {codec.printable(str(error))}:"
                " give this client the class that the replicas have"
            ) from None

    # On a replica

    def run(self, instance: object, arguments: dict[str, bytes]) -> bytes:
        given = self.read_arguments(arguments)
        args = [given.pop(p.name) for p in self._parameters if p.kind != p.KEYWORD_ONLY]
        result = self.function(instance, *args, **given)
        try:
            return self._pack(self._result, result)
        except Misfit as error:
            wanted = describe(self._result)
            raise TypeError(f"{self.name}() must return {wanted}, and gave {error}") from None

    def read_arguments(self, arguments: dict[str, bytes]) -> dict[str, object]:
        if unknown := arguments.keys() - self._shapes.keys():
            raise CodedRejection(
                "no-such-parameter", f"{self.name}() has no parameter {quoted(min(unknown))}"
            )
        given = {}
        for name, shape in self._shapes.items():
            if name not in arguments and name not in self._defaults:
                raise CodedRejection("argument-missing", f"{self.name}() needs `{name}`")
            try:
                if name in arguments:
                    value = values.decode(arguments[name], self._catalogue, "argument")
                    given[name] = self._strict.fit(shape, value)
                else:
                    given[name] = values.decode(self._defaults[name], self._catalogue)
            except Misfit:
                raise CodedRejection("wrong-type", self._wanted(name)) from None
            except Extreme as error:
                raise CodedRejection(
                    "bad-argument", f"{self.name}(): `{name}` holds {error}"
                ) from None
        return given
