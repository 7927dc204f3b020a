"""One key of a store that is not replicated: what a history is held against."""

import re
from typing import Any

from soak.history import Call, Result

Value = str | None

_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_REFUSED = "refused"


def step(value: Value, call: Call) -> tuple[Value, Result]:
    """The key's next value, and the call's result."""
    arguments: Any = call.arguments
    match call.kind:
        case "get":
            return value, value
        case "put":
            return arguments[0], None
        case "delete":
            return None, value is not None
        case "cas":
            return (arguments[1], True) if value == arguments[0] else (value, False)
        case "incr":
            if (number := as_integer(value)) is None:
                return value, _REFUSED
            return str(number + arguments[0]), number + arguments[0]


def only_reads(call: Call) -> bool:
    """Whether a call's result shows that it changed nothing."""
    return call.kind == "get" or call.result is False


def as_integer(value: Value) -> int | None:
    """What `incr` takes a value for."""
    if value is None:
        return 0
    return int(value) if _INTEGER.fullmatch(value) else None
