"""Checking what callers pass, and turning results into values or errors."""

from collections.abc import Iterable
from typing import cast

from fides_bft.client.session import Results, error_for
from fides_bft.errors import FidesError
from fides_bft.wire.requests import Failure


def checked(command: bytes) -> bytes:
    if type(command) is bytes:
        return command
    if isinstance(command, bytes | bytearray | memoryview):
        return bytes(command)
    raise TypeError(f"a command must be bytes, not {type(command).__name__}")


def all_checked(commands: Iterable[bytes]) -> list[bytes]:
    listed = list(commands)
    return listed if set(map(type, listed)) == {bytes} else list(map(checked, listed))


def only(results: Results) -> bytes:
    result = results[0]
    if isinstance(result, bytes):
        return result
    raise error_for(result)


def each(results: Results) -> list[bytes | FidesError]:
    if Failure not in set(map(type, results)):
        return cast(list[bytes | FidesError], results)
    return [result if isinstance(result, bytes) else error_for(result) for result in results]


def checked_wait(position: int, wait_s: float) -> tuple[int, float]:
    if not isinstance(position, int) or not isinstance(wait_s, int | float):
        raise TypeError("a position must be an int, and a wait a number of seconds")
    return position, wait_s if wait_s > 0 else 0
