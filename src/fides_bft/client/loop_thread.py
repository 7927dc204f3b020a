"""The thread that runs a blocking client's event loop, and what a fork or an exit does to it.

It is always a thread of the operating system. As a greenlet, it would never yield to its callers.

A fork copies only the thread that forks, so a lock that another holds, in OpenSSL or on a module
being imported, stays held in the child. Each loop is therefore paused between two callbacks until
the fork is over. The child never runs or closes its copy, whose epoll instance is the parent's.
"""

import asyncio
import atexit
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fides_bft import limits
from fides_bft.client.waiters import Waiter, native
from fides_bft.errors import OutcomeUnknown
from fides_bft.net import loops


class LoopThread:
    def __init__(self, on_end: Callable[[], object]) -> None:
        self.loop = loops.new_loop()
        self.pid = os.getpid()
        self._waiters: set[Waiter[Any]] = set()
        self._on_end = on_end
        self._stopped = asyncio.Event()
        self._why_ended: str | None = None

    def start(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        try:
            _threads.add(self)
            native("start_new_thread")(self._run, (clean_up,))
        except BaseException as error:
            if isinstance(error, RuntimeError):
                self.loop.close()
            self.stop()  # An interrupt may have come just after it started.
            self.end(f"the client could not start its thread: {error!r}")
            raise

    def post(self, callback: Callable[..., object], *arguments: object) -> None:
        with suppress(RuntimeError):  # The loop is closed, so `end` is about to fail the waiters.
            if not self._why_ended:
                self.loop.call_soon_threadsafe(callback, *arguments)

    def stop(self) -> None:
        """It takes no lock and does not wait, so a finalizer may call it, in any thread."""
        self.post(self._stopped.set)

    def wait(self, waiter: Waiter[Any], wait_s: float) -> None:
        """At most this long, until the waiter is settled. It fails if the thread ends."""
        self._waiters.add(waiter)
        try:
            if self._why_ended:
                waiter.set_exception(OutcomeUnknown(self._why_ended))
            waiter.wait(wait_s)
        finally:
            self._waiters.discard(waiter)

    def end(self, reason: str) -> None:
        if self._why_ended:
            return
        self._why_ended = reason
        _threads.discard(self)
        self._on_end()
        for waiter in self._waiters.copy():
            waiter.set_exception(OutcomeUnknown(reason))

    def _run(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        # `asyncio.Runner` would ask `threading` about this thread, which then lists it for good.
        try:
            try:
                self.loop.run_until_complete(self._stopped.wait())
            finally:
                self.loop.run_until_complete(self._finish(clean_up))
                self.loop.close()
        finally:
            self.end("the client's own thread ended with this call under way")

    async def _finish(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        await clean_up()
        rest = asyncio.all_tasks() - {asyncio.current_task()}
        for task in rest:
            task.cancel()
        await asyncio.gather(*rest, return_exceptions=True)


class _Threads:
    """All of this process's loop threads."""

    def __init__(self) -> None:
        self._all: set[LoopThread] = set()
        self._forking = native("RLock")()
        self._resumes: list[Waiter[None]] = []
        self._inherited: list[LoopThread] = []
        """Kept from the garbage collector, which would close them."""

    def add(self, thread: LoopThread) -> None:
        """One that started during a fork would not be paused."""
        is_held = self._forking.acquire(timeout=limits.FORK_PAUSE_S)
        self._all.add(thread)
        if is_held:
            self._forking.release()

    def discard(self, thread: LoopThread) -> None:
        self._all.discard(thread)

    def pause(self) -> None:
        def hold(paused: Waiter[None], resume: Waiter[None]) -> None:
            paused.set_result(None)
            resume.wait(limits.FORK_PAUSE_S)

        deadline_s = time.monotonic() + limits.FORK_PAUSE_S
        if self._forking.acquire(timeout=limits.FORK_PAUSE_S):
            for thread in self._own():
                paused, resume = Waiter[None](), Waiter[None]()
                self._resumes.append(resume)
                thread.post(hold, paused, resume)
                thread.wait(paused, deadline_s - time.monotonic())

    def resume(self) -> None:
        resumes, self._resumes = self._resumes, []
        for resume in resumes:
            resume.set_result(None)
        with suppress(RuntimeError):  # `pause` gave up on the lock.
            self._forking.release()

    def disown(self) -> None:
        self._forking, self._resumes = native("RLock")(), []
        for thread in self._all.copy():
            self._inherited.append(thread)
            # Under gevent, callers that were waiting are copied too.
            thread.end("the process forked with this call under way: the parent gets its result")

    def stop(self) -> None:
        """So that none is still running while the interpreter is torn down."""
        threads, deadline_s = self._own(), time.monotonic() + limits.SHUTDOWN_S
        for thread in threads:
            thread.stop()
        for thread in threads:
            thread.wait(Waiter(), deadline_s - time.monotonic())

    def _own(self) -> list[LoopThread]:
        """A server that forks in C, as uWSGI does, need not run Python's handlers."""
        return [thread for thread in self._all.copy() if thread.pid == os.getpid()]


_threads = _Threads()
os.register_at_fork(
    before=_threads.pause, after_in_parent=_threads.resume, after_in_child=_threads.disown
)
atexit.register(_threads.stop)
