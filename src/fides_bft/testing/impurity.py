"""Noticing when an application uses what lies outside its instance.

Replicas in one process share its globals, and agree on the time to the second. Real ones do not.
"""

import dataclasses
import random
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from types import FrameType
from typing import Any

import msgspec

_PLAIN = int, float, Decimal, str, bytes, type(None)
_CLOCKS = time.time, time.time_ns, time.monotonic, time.monotonic_ns
"""Not `perf_counter`, with which a sound application may time itself for its log."""
_GENERATOR = getattr(random.random, "__self__", random)
_NOT_THE_USERS = "fides_bft", "builtins", "abc", "typing"


class ImpurityCheck:
    def __init__(self, app_class: type) -> None:
        classes = [c for c in app_class.__mro__ if _package(c.__module__) not in _NOT_THE_USERS]
        modules = [sys.modules[c.__module__] for c in classes if c.__module__ in sys.modules]
        self._owners: list[Any] = [*classes, *dict.fromkeys(modules)]
        self._packages = {_package(cls.__module__) for cls in classes}
        self.finding: str | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = self._shared()
        may_profile = bool(self._owners) and sys.getprofile() is None
        if may_profile:
            sys.setprofile(self._observe)
        try:
            yield
        finally:
            if may_profile:
                sys.setprofile(None)
        for name, contents in self._shared().items():
            if contents != before.get(name):
                self.finding = f"It changed {name}, which no snapshot holds: keep state on `self`."

    def _shared(self) -> dict[str, list[object]]:
        return {
            f"{owner.__name__}.{name}": _contents(value)
            for owner in self._owners
            for name, value in vars(owner).items()
            if not name.startswith("__")
            and (isinstance(value, _PLAIN) or _parts(value) is not None)
        }

    def _observe(self, frame: FrameType, event: str, function: Any) -> None:
        if event != "c_call":
            return
        owner = getattr(function, "__self__", None)
        if owner is _GENERATOR:
            self.finding = "It used `random`: have the client send the number, or a seed."
        elif _is_clock(function, owner) and self._is_users(frame):
            self.finding = "It read this machine's clock: use the context's `time_ms`."

    def _is_users(self, frame: FrameType) -> bool:
        """A library may read the clock to no effect, as `logging` does."""
        package = _package(frame.f_globals.get("__name__", ""))
        is_installed = "-packages" in frame.f_code.co_filename
        is_library = is_installed or package in (*sys.stdlib_module_names, *_NOT_THE_USERS)
        return package in self._packages or not is_library


def _parts(value: object) -> list[object] | None:
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple | set | deque | bytearray):
        return list(value)
    if isinstance(value, msgspec.Struct):
        return list(msgspec.structs.astuple(value))
    if dataclasses.is_dataclass(type(value)):
        return [getattr(value, f.name, None) for f in dataclasses.fields(value)]  # type: ignore[arg-type]
    return None


def _contents(value: object) -> list[object]:
    """All that it holds, at any depth, as a flat list that later changes leave as it is."""
    found: list[object] = []
    waiting, seen = [value], set()
    while waiting:
        value = waiting.pop()
        if (parts := _parts(value)) is None:
            found.append(value)
        elif id(value) not in seen:
            seen.add(id(value))
            found.append(len(parts))
            waiting += parts
    return found


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_clock(function: Any, owner: object) -> bool:
    if isinstance(owner, type) and issubclass(owner, date):
        return function.__name__ in ("now", "utcnow", "today")
    return function in _CLOCKS
