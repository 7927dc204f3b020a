import math
import weakref
from collections.abc import Iterable
from typing import Self

from fides_bft import limits
from fides_bft.client import results
from fides_bft.client.settings import Location, Settings
from fides_bft.client.threaded import ThreadedTransport
from fides_bft.client.transport import Transport
from fides_bft.errors import FidesError
from fides_bft.wire.requests import Kind


class BlockingBase:
    """Opening and closing, for the blocking clients of all applications."""

    def __init__(
        self,
        cluster: Location | Transport,
        *,
        key: Location | None = None,
        timeout: float = limits.TIMEOUT_S,
    ) -> None:
        """`cluster` is a `cluster.toml` or its folder. `key` is by default the `client.key` beside
        it. Each call ends within `timeout` seconds. Nothing connects before the first call.
        """
        if not isinstance(cluster, Transport):
            cluster = ThreadedTransport(Settings.load(cluster, key, timeout))
            weakref.finalize(self, cluster.stop)
        self._transport = cluster
        self.app = cluster.app
        """What the cluster runs, as `fides init --app` named it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()


class Client(BlockingBase):
    """A thread-safe client for any state machine. Each result is one that f+1 replicas gave.

    Greenlets may share it under gevent. After a fork, the child's first call opens a session and
    links of its own.
    """

    def submit(self, command: bytes) -> bytes:
        """Apply a command at most once."""
        return results.only(self._transport.call(Kind.APPLY, [results.checked(command)]))

    def submit_many(self, commands: Iterable[bytes]) -> list[bytes | FidesError]:
        """Apply commands in order, though not atomically. A failed one's result is its error."""
        return results.each(self._transport.call(Kind.APPLY, results.all_checked(commands)))

    def query(self, command: bytes) -> bytes:
        """Ask the state machine's `query`. The answer reflects every call that has ended."""
        return results.only(self._transport.call(Kind.QUERY, [results.checked(command)]))

    def wait_for_write(self, position: int, wait: float = math.inf) -> bool:
        """Sleep until a command may have been applied in the commit `position` or a later one.

        Returns False if `wait` seconds or the client's timeout pass first. It puts nothing in the
        log, so a program can follow the state without polling: query, wait, and query again.
        """
        return self._transport.wait_for_write(*results.checked_wait(position, wait))
