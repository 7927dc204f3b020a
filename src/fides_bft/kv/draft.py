"""Running steps without touching the store, so that they take effect together or not at all."""

from collections.abc import Callable, Generator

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
        self.steps = 0
        """The work of reading so far."""
        self._stored = get
        self._large: dict[bytes, int] = {}
        """The sizes of large stored values. One command may name them a million times."""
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

    def read(self, command: Step | Transaction) -> Generator[None, None, object]:
        """Like `run`, for a command that `is_read`. It yields wherever it can pause."""
        if not isinstance(command, Transaction):
            return (yield from self._read_step(command))
        for key, expected in command.expected.items():
            if not self._is(key, expected):
                return None
            yield
        self._take_room(_STEP_BYTES * len(command.steps))
        results = []
        for step in command.steps:
            results.append((yield from self._read_step(step)))
            yield
        return results

    def _read_step(self, step: Step) -> Generator[None, None, object]:
        if not isinstance(step, Get | Count) or len(step.keys) <= limits.QUERY_SLICE_KEYS:
            return self._step(step)
        values: list[bytes | None] = []
        count = 0
        for start in range(0, len(step.keys), limits.QUERY_SLICE_KEYS):
            keys = step.keys[start : start + limits.QUERY_SLICE_KEYS]
            if isinstance(step, Get):
                values += map(self._fetch, keys)
            else:
                count += sum(self._is(key, True) for key in keys)
            yield
        return values if isinstance(step, Get) else count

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
                total = numbers.add_integer(self._number(step.key), step.amount)
                self.changes[step.key] = b"%d" % total
                return total
            case AddFraction():
                self.changes[step.key] = numbers.add_fraction(self._number(step.key), step.amount)
                return self.changes[step.key]

    def _get(self, key: bytes) -> bytes | None:
        if key in self.changes:
            return self.changes[key]
        value = self._stored(key)
        self.steps += 1
        if value is not None and len(value) >= limits.STEP_BYTES:
            self.steps += len(value) // limits.STEP_BYTES
            self._large[key] = len(value)
        return value

    def _number(self, key: bytes) -> bytes | None:
        return b"too long" if key in self._large and key not in self.changes else self._get(key)

    def _is(self, key: bytes, expected: Expected) -> bool:
        if key in self._large and key not in self.changes:
            if isinstance(expected, bool):
                return expected
            if len(expected) != self._large[key]:
                return False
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
