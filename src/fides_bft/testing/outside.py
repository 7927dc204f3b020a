"""Noticing when an application uses what lies outside its instance.

Replicas in one process share its globals, and agree on the time to the second. Real ones do not.
"""

import copy
import random
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from types import FrameType
from typing import Any

_WATCHED = dict, list, set, bytearray, int, float, str, bytes, tuple, type(None)
_GENERATOR = getattr(random.random, "__self__", random)
_NOT_THE_USERS = "fides_bft", "builtins", "abc", "typing"


class Outside:
    def __init__(self, app_class: type) -> None:
        classes = [c for c in app_class.__mro__ if _package(c.__module__) not in _NOT_THE_USERS]
        modules = [sys.modules[c.__module__] for c in classes if c.__module__ in sys.modules]
        self._owners: list[Any] = [*classes, *dict.fromkeys(modules)]
        self._packages = {_package(cls.__module__) for cls in classes}
        self.finding: str | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = {name: copy.copy(value) for name, value in self._shared().items()}
        may_profile = bool(self._owners) and sys.getprofile() is None
        if may_profile:
            sys.setprofile(self._observe)
        try:
            yield
        finally:
            if may_profile:
                sys.setprofile(None)
        for name, value in self._shared().items():
            if name not in before or [value] != [before[name]]:  # In a list, NaN equals itself.
                self.finding = f"It changed {name}, which no snapshot holds: keep state on `self`."

    def _shared(self) -> dict[str, object]:
        return {
            f"{owner.__name__}.{name}": value
            for owner in self._owners
            for name, value in vars(owner).items()
            if isinstance(value, _WATCHED) and not name.startswith("__")
        }

    def _observe(self, frame: FrameType, event: str, function: Any) -> None:
        if event != "c_call":
            return
        owner = getattr(function, "__self__", None)
        caller = _package(frame.f_globals.get("__name__", ""))
        if owner is _GENERATOR:
            self.finding = "It used `random`: have the client send the number, or a seed."
        elif _is_clock(function, owner) and caller in self._packages:  # `logging` may read it.
            self.finding = "It read this machine's clock: use the context's `time_ms`."


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_clock(function: Any, owner: object) -> bool:
    if isinstance(owner, type) and issubclass(owner, date):
        return function.__name__ in ("now", "utcnow", "today")
    return function in (time.time, time.time_ns)
