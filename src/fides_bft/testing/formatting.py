"""Commands, results and states, as an error message shows them."""

import reprlib

from fides_bft.application import StateMachine
from fides_bft.base import codec
from fides_bft.errors import FidesError
from fides_bft.objects import methods, values
from fides_bft.objects.methods import Method
from fides_bft.objects.replicated import Replicated, schema_of
from fides_bft.wire import requests

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 100


def _call(app: StateMachine, command: bytes) -> tuple[Method, dict[str, object]] | None:
    if not isinstance(app, Replicated):
        return None
    try:
        name, arguments = methods.read_call(command)
        method = schema_of(type(app)).methods[name]
        return method, method.read_arguments(arguments)
    except (FidesError, KeyError):
        return None


def command(app: StateMachine, data: bytes) -> str:
    if call := _call(app, data):
        arguments = ", ".join(f"{name}={_SHORT.repr(value)}" for name, value in call[1].items())
        return f"{call[0].name}({arguments})"
    return _SHORT.repr(data)


def result(app: StateMachine, data: bytes, outcome: bytes) -> str:
    (found,) = codec.decode(requests.OUTCOME, outcome).results
    if not isinstance(found, bytes):
        return f"the error {found.reason!r}"
    call = _call(app, data)
    return _SHORT.repr(call[0].read_result(found) if call else found)


def _written(app: Replicated, value: object) -> bytes:
    """Equal values can still differ in order, in type, or in what is shared."""
    writer = values.Writer(schema_of(type(app)).catalogue, is_snapshot=True)
    writer.write(value)
    return codec.encode(writer.tokens)


def state(app: StateMachine, snapshot: list[bytes], other: StateMachine, its: list[bytes]) -> str:
    """The part of it that differs from the other's."""
    if isinstance(app, Replicated):
        for name, value in vars(app).items():
            if _written(app, value) != _written(app, vars(other)[name]):
                return f"{name}={_SHORT.repr(value)}"
        return _SHORT.repr(vars(app))
    pairs = zip(snapshot, its, strict=False)
    return _SHORT.repr(next((ours for ours, theirs in pairs if ours != theirs), snapshot))
