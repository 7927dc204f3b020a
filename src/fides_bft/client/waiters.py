"""Handing a result from the client's thread to a caller, which may be a thread or a greenlet.

gevent's monkey patch turns threads into greenlets, and can come at any time: gunicorn applies it
after it has loaded the application and forked. So how to wait is decided at each call.
"""

import _thread
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def native(name: str) -> Any:
    """This member of `_thread`, as it is without gevent's patch."""
    get_original = getattr(sys.modules.get("gevent.monkey"), "get_original", None)
    return get_original("_thread", name) if get_original else getattr(_thread, name)


_allocate_lock = native("allocate_lock")


class Waiter(Generic[T]):
    """A future for one caller, whose whole thread waits. Any thread may settle it."""

    def __init__(self) -> None:
        self._outcomes: list[tuple[Any, BaseException | None]] = []
        """The first counts. Appending is atomic, so there is no lock for a fork to leave held."""
        self._unsettled = _allocate_lock()
        self._unsettled.acquire()

    def done(self) -> bool:
        return bool(self._outcomes)

    def set_result(self, result: T, /) -> None:
        self._settle((result, None))

    def set_exception(self, error: BaseException, /) -> None:
        self._settle((None, error))

    def wait(self, wait_s: float) -> None:
        self._sleep(min(max(wait_s, 0), _thread.TIMEOUT_MAX / 2))

    def result(self) -> T:
        result: T
        result, error = self._outcomes[0]
        if error:
            raise error
        return result

    def _settle(self, outcome: tuple[Any, BaseException | None]) -> None:
        self._outcomes.append(outcome)
        if self._outcomes[0] is outcome:
            self._wake()

    def _sleep(self, wait_s: float) -> None:
        self._unsettled.acquire(True, wait_s)

    def _wake(self) -> None:
        self._unsettled.release()


class _GreenletWaiter(Waiter[T]):
    """The other greenlets of the caller's thread run while it waits."""

    def __init__(self, hub: Any) -> None:
        super().__init__()
        self._hub_loop = hub.loop
        self._event = import_module("gevent.event").Event()

    def _sleep(self, wait_s: float) -> None:
        self._event.wait(wait_s)

    def _wake(self) -> None:
        with suppress(ValueError):  # The hub was destroyed, and the caller with it.
            self._hub_loop.run_callback_threadsafe(self._event.set)


def for_caller() -> Waiter[Any]:
    monkey = sys.modules.get("gevent.monkey")
    if getattr(monkey, "saved", None):  # Something has been patched.
        gevent = import_module("gevent")
        if (hub := gevent.get_hub()) is not gevent.getcurrent():  # The hub cannot yield.
            return _GreenletWaiter(hub)
    return Waiter()
