"""A blocking client's transport: in each process that calls it, a connection on its own thread."""

import asyncio
import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from fides_bft import limits
from fides_bft.client import waiters
from fides_bft.client.connection import Connection
from fides_bft.client.flight import Results
from fides_bft.client.loop_thread import LoopThread
from fides_bft.client.settings import Settings
from fides_bft.client.transport import Transport
from fides_bft.client.waiters import Waiter
from fides_bft.errors import OutcomeUnknown, Rejected
from fides_bft.wire.requests import Kind

T = TypeVar("T")
Begin = Callable[[Connection, Waiter[T]], None]

_CLOSED = "the client is closed"


class _Worker:
    """A thread and its connection, which nothing else touches."""

    def __init__(self, settings: Settings, on_end: Callable[[], object]) -> None:
        self.thread = LoopThread(on_end)
        self._settings = settings
        self._connection: Connection | None = None
        self._is_closed = False

    def begin(self, begin: Begin[T], waiter: Waiter[T]) -> None:
        try:
            if self._is_closed:
                raise Rejected(_CLOSED)
            self._connection = self._connection or Connection(self._settings)
            begin(self._connection, waiter)
        except Exception as error:
            waiter.set_exception(error)

    async def close(self) -> None:
        self._is_closed = True
        if self._connection:
            await self._connection.close()


class ThreadedTransport(Transport):
    def __init__(self, settings: Settings) -> None:
        self.app = settings.cluster.epoch.charter.app
        self._settings = settings
        self._workers: dict[int, _Worker] = {}
        """By process id. Each is started by the first call, and removed when its thread ends."""
        self._is_closed = False

    def call(self, kind: Kind, commands: list[bytes]) -> Results:
        def begin(connection: Connection, waiter: Waiter[Results]) -> None:
            connection.submit(kind, commands, waiter)

        return self._ask(self._worker(), begin, self._settings.timeout_s)

    def wait_for_write(self, position: int, wait_s: float) -> bool:
        worker = self._worker()
        tasks: list[asyncio.Task[None]] = []

        async def wait(connection: Connection, waiter: Waiter[bool]) -> None:
            try:
                waiter.set_result(await connection.wait_for_write(position, wait_s))
            except Exception as error:
                waiter.set_exception(error)

        def begin(connection: Connection, waiter: Waiter[bool]) -> None:
            tasks.append(asyncio.create_task(wait(connection, waiter)))

        def cancel() -> None:
            for task in tasks:
                task.cancel()

        try:
            return self._ask(worker, begin, min(wait_s, self._settings.timeout_s))
        except OutcomeUnknown:  # The thread is stuck or gone. The next query says so, if it lasts.
            return False
        except BaseException:  # An interrupted wait must not go on counting among the watches.
            worker.thread.post(cancel)
            raise

    def close(self) -> None:
        if worker := self.stop():
            wait_s = min(self._settings.timeout_s + limits.THREAD_GRACE_S, limits.SHUTDOWN_S)
            worker.thread.wait(waiters.for_caller(), wait_s)

    def stop(self) -> _Worker | None:
        """Begin to close, without waiting."""
        self._is_closed = True
        if worker := self._workers.get(os.getpid()):
            worker.thread.stop()
        return worker

    def _ask(self, worker: _Worker, begin: Begin[T], wait_s: float) -> T:
        """Have the thread begin something that settles a waiter in `wait_s`, and wait for that."""
        waiter: Waiter[Any] = waiters.for_caller()
        try:
            worker.thread.post(worker.begin, begin, waiter)
            worker.thread.wait(waiter, wait_s + limits.THREAD_GRACE_S)
        finally:
            if not waiter.done():  # Settled, a call that has yet to be sent never will be.
                waiter.set_exception(OutcomeUnknown("the client's own thread got no time to run"))
        result: T = waiter.result()
        return result

    def _worker(self) -> _Worker:
        pid = os.getpid()
        worker = None if self._is_closed else self._workers.get(pid) or self._start(pid)
        if worker is None or self._is_closed:
            self.stop()  # It may have been closed while this call was starting the thread.
            raise Rejected(_CLOSED)
        return worker

    def _start(self, pid: int) -> _Worker:
        try:
            made = _Worker(self._settings, partial(self._workers.pop, pid, None))
            worker = self._workers.setdefault(pid, made)
            if worker is made:
                made.thread.start(made.close)
            else:  # Another caller was first.
                made.thread.loop.close()
        except (OSError, RuntimeError) as error:
            raise Rejected(f"the client could not start its thread: {error}") from None
        return worker
