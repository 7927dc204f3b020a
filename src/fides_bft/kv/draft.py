"""Running steps without touching the store, so that they take effect together or not at all."""

from collections.abc import Callable

from fides_bft import limits
from fides_bft.errors import CodedRejection, Rejected
from fides_bft.kv import numbers
from fides_bft.kv.commands import (
    AddFraction,
    Count,
    Delete,
    Expected,
    Get,
    Increment,
    Put,
    Refused,
    Step,
    Swap,
    Transaction,
)

_HEADER_BYTES = 5  # The most that MessagePack adds to a byte string, or to a list.
_STEP_BYTES = 80  # The largest result of a step apart from its values, a refusal or a fraction.


def is_read(command: Step | Transaction) -> bool:
    steps = command.steps if isinstance(command, Transaction) else [command]
    return all(isinstance(step, Get | Count) for step in steps)


class Draft:
    def __init__(self, get: Callable[[bytes], bytes | None]) -> None:
        self.changes: dict[bytes, bytes | None] = {}
        """Each key's last value, or None if it was deleted."""
        self._stored = get
        self._room_bytes = limits.RESULT_BYTES - _HEADER_BYTES

    def run(self, command: Step | Transaction) -> object:
        if not isinstance(command, Transaction):
            return self._step(command)
        if not all(self._is(key, expected) for key, expected in command.expected.items()):
            return None
        self._take_room(_STEP_BYTES * len(command.steps))
        return [
            self._attempt(step) if command.goes_on else self._step(step) for step in command.steps
        ]

    def _attempt(self, step: Step) -> object:
        try:
            return self._step(step)
        except Rejected as error:
            if self._room_bytes < 0:
                raise
            return Refused(str(error))

    def _step(self, step: Step) -> object:
        match step:
            case Get():
                return [self._fetch(key) for key in step.keys]
            case Count():
                return sum(self._is(key, True) for key in step.keys)
            case Put():
                self.changes.update(step.pairs)
                return None
            case Delete():
                return self._swap(step.key, True, None)
            case Swap():
                return self._swap(step.key, step.expected, step.new)
            case Increment():
                total = numbers.add_integer(self._get(step.key), step.amount)
                self.changes[step.key] = b"%d" % total
                return total
            case AddFraction():
                self.changes[step.key] = numbers.add_fraction(self._get(step.key), step.amount)
                return self.changes[step.key]

    def _get(self, key: bytes) -> bytes | None:
        return self.changes[key] if key in self.changes else self._stored(key)

    def _is(self, key: bytes, expected: Expected) -> bool:
        value = self._get(key)
        return (value is not None) == expected if isinstance(expected, bool) else value == expected

    def _fetch(self, key: bytes) -> bytes | None:
        value = self._get(key)
        self._take_room(1 if value is None else len(value) + _HEADER_BYTES)
        return value

    def _take_room(self, size_bytes: int) -> None:
        self._room_bytes -= size_bytes
        if self._room_bytes < 0:
            raise CodedRejection(
                "too-large",
                f"the values are over the limit of {limits.RESULT_BYTES} bytes for one result:"
                " ask for fewer keys",
            )

    def _swap(self, key: bytes, expected: Expected, new: bytes | None) -> bool:
        if not self._is(key, expected):
            return False
        if new is not None or expected is not False:  # Deleting a missing key changes nothing.
            self.changes[key] = new
        return True
