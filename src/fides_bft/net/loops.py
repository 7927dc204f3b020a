"""The event loop for the processes and threads that Fides itself runs."""

import asyncio
import os
import signal
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

import uvloop

T = TypeVar("T")


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # uvloop prints a traceback if we write to a link in the instant between its reset and the
    # news of that. The link then closes like any other.
    error = context.get("exception")
    if not (isinstance(error, RuntimeError) and "the handler is closed" in str(error)):
        loop.default_exception_handler(context)


def new_loop() -> asyncio.AbstractEventLoop:
    # A daemon may have closed its standard streams. libuv aborts if it is given their numbers.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    loop = uvloop.new_event_loop()
    loop.set_exception_handler(_report)
    return loop


def run(main: Coroutine[Any, Any, T]) -> T:
    """A signal that would raise `KeyboardInterrupt` cancels `main` first, and raises it after.

    Raised at once, it could land inside uvloop's TLS code, which logs it and carries on.
    """
    signals = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) is signal.default_int_handler
    ]
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        if not loop.is_closed():
            loop.call_soon_threadsafe(task.cancel)

    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            loop = runner.get_loop()
            task = loop.create_task(main)
            for number in signals:
                signal.signal(number, interrupt)
            return loop.run_until_complete(task)
    finally:
        for number in signals:
            signal.signal(number, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt
