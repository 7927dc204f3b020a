import asyncio
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Self, TypeVar

from fides_bft import limits
from fides_bft.client import results
from fides_bft.client.connection import Connection
from fides_bft.client.session import Results
from fides_bft.client.settings import Location, Settings
from fides_bft.errors import FidesError, OutcomeUnknown, Rejected
from fides_bft.net import loops
from fides_bft.wire.requests import Kind

T = TypeVar("T")


class _Worker:
    """A thread that runs a connection's event loop."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._patience_s = min(settings.timeout_s + limits.SHUTDOWN_S, threading.TIMEOUT_MAX / 2)
        self._pid = os.getpid()
        self._loop = loops.new_loop()
        self._connection: Connection | None = None
        self._stopped = asyncio.Event()
        self._closed = False
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="fides-client", daemon=True)
        self._thread.start()

    def call(self, kind: Kind, commands: list[bytes]) -> Results:
        return self._ask(lambda connection, future: connection.submit(kind, commands, future))

    def wait_for_write(self, position: int, wait_s: float) -> bool:
        def begin(connection: Connection, future: "Future[bool]") -> None:
            def end(task: "asyncio.Task[bool]") -> None:
                if task.cancelled():  # The client is closing.
                    future.set_result(False)
                elif error := task.exception():
                    future.set_exception(error)
                else:
                    future.set_result(task.result())

            waiting = self._loop.create_task(connection.wait_for_write(position, wait_s))
            waiting.add_done_callback(end)

        return self._ask(begin)

    def _ask(self, begin: "Callable[[Connection, Future[T]], None]") -> T:
        """Have our thread begin something that settles a future, and wait for that."""
        if os.getpid() != self._pid:
            raise Rejected("a client does not survive a fork: make one in each process")
        future: Future[T] = Future()
        with self._lock:
            if self._closed:
                raise Rejected("the client is closed")
            self._loop.call_soon_threadsafe(self._begin, begin, future)
        try:
            return future.result(self._patience_s)
        except TimeoutError:
            raise OutcomeUnknown("the client's own thread got no time to run") from None

    def close(self) -> None:
        if os.getpid() == self._pid:
            with self._lock:
                self._closed = True
                self._loop.call_soon_threadsafe(self._stopped.set)
            if threading.current_thread() is not self._thread:
                self._thread.join(limits.SHUTDOWN_S)

    def _begin(self, begin: "Callable[[Connection, Future[T]], None]", future: "Future[T]") -> None:
        try:
            self._connection = self._connection or Connection(self._settings)
            begin(self._connection, future)
        except FidesError as error:
            future.set_exception(error)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stopped.wait())
            if self._connection:
                runner.run(self._connection.close())


class BlockingBase:
    """Opening and closing, for the blocking clients of all applications."""

    def __init__(
        self, cluster: Location, *, key: Location | None = None, timeout: float = limits.TIMEOUT_S
    ) -> None:
        """`cluster` is a `cluster.toml` or its folder. `key` is by default the `client.key` beside
        it. Each call ends within `timeout` seconds. Nothing connects before the first call.
        """
        settings = Settings.load(cluster, key, timeout)
        self.app = settings.cluster.epoch.charter.app
        """What the cluster runs, as `fides init --app` named it."""
        self._worker = worker = _Worker(settings)
        self._call = worker.call
        self._close = weakref.finalize(self, worker.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._close()


class Client(BlockingBase):
    """A thread-safe client for any state machine. Each result is one that f+1 replicas gave."""

    def submit(self, command: bytes) -> bytes:
        """Apply a command at most once."""
        return results.only(self._call(Kind.APPLY, [results.checked(command)]))

    def submit_many(self, commands: Iterable[bytes]) -> list[bytes | FidesError]:
        """Apply commands in order, though not atomically. A failed one's result is its error."""
        return results.each(self._call(Kind.APPLY, results.all_checked(commands)))

    def query(self, command: bytes) -> bytes:
        """Ask the state machine's `query`. The answer reflects every call that has ended."""
        return results.only(self._call(Kind.QUERY, [results.checked(command)]))

    def wait_for_write(self, position: int, wait: float = math.inf) -> bool:
        """Sleep until a command may have been applied in the commit `position` or a later one.

        Returns False if `wait` seconds or the client's timeout pass first. It puts nothing in the
        log, so a program can follow the state without polling: query, wait, and query again.
        """
        return self._worker.wait_for_write(*results.checked_wait(position, wait))
