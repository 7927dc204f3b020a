import asyncio
import math
from collections.abc import Iterable
from typing import Self

from fides_bft import limits
from fides_bft.client import results
from fides_bft.client.connection import Connection
from fides_bft.client.session import Results
from fides_bft.client.settings import Location, Settings
from fides_bft.client.transport import AsyncTransport
from fides_bft.errors import FidesError, Rejected
from fides_bft.wire.requests import Kind


class LoopTransport(AsyncTransport):
    """A connection on the loop that calls it."""

    def __init__(self, settings: Settings, connection: Connection | None = None) -> None:
        self.app = settings.cluster.epoch.charter.app
        self._settings = settings
        self._connection = connection
        self._closed = False

    def call(self, kind: Kind, commands: list[bytes]) -> "asyncio.Future[Results]":
        connection = self._connect()
        future: asyncio.Future[Results] = connection.loop.create_future()
        connection.submit(kind, commands, future)
        return future

    async def wait_for_write(self, position: int, wait_s: float) -> bool:
        return await self._connect().wait_for_write(position, wait_s)

    async def close(self) -> None:
        connection = self._current()
        self._closed, self._connection = True, None
        if connection:
            await connection.close()

    def _current(self) -> Connection | None:
        """The connection on the running loop. One on a closed loop has ended with it."""
        connection = self._connection
        if connection is None or connection.links.is_inherited:
            return None
        if connection.loop is asyncio.get_running_loop():
            return connection
        if not connection.loop.is_closed():
            raise Rejected("this client is in use on another event loop: make one for each")
        return None

    def _connect(self) -> Connection:
        connection = self._current()
        if connection is None:
            if self._closed:
                raise Rejected("the client is closed")
            if self._connection and self._connection.loop is asyncio.get_running_loop():
                raise Rejected(
                    "this event loop was made before a fork, and is shared with the parent:"
                    " use the client on a new one, as with asyncio.run"
                )
            connection = self._connection = Connection(self._settings)
        return connection


class AsyncBase:
    """Opening and closing, for the asyncio clients of all applications."""

    def __init__(
        self,
        cluster: Location | AsyncTransport,
        *,
        key: Location | None = None,
        timeout: float = limits.TIMEOUT_S,
    ) -> None:
        """`cluster` is a `cluster.toml` or its folder. `key` is by default the `client.key` beside
        it. Each call ends within `timeout` seconds. Nothing connects before the first call.
        """
        if not isinstance(cluster, AsyncTransport):
            cluster = LoopTransport(Settings.load(cluster, key, timeout))
        self._transport = cluster
        self.app = cluster.app
        """What the cluster runs, as `fides init --app` named it."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.close()


class AsyncClient(AsyncBase):
    """`Client`, for asyncio. Concurrent calls share requests and signatures.

    After a fork, the child can use it on a new event loop, with a session and links of its own.
    """

    async def submit(self, command: bytes) -> bytes:
        return results.only(await self._transport.call(Kind.APPLY, [results.checked(command)]))

    async def submit_many(self, commands: Iterable[bytes]) -> list[bytes | FidesError]:
        return results.each(await self._transport.call(Kind.APPLY, results.all_checked(commands)))

    async def query(self, command: bytes) -> bytes:
        return results.only(await self._transport.call(Kind.QUERY, [results.checked(command)]))

    async def wait_for_write(self, position: int, wait: float = math.inf) -> bool:
        return await self._transport.wait_for_write(*results.checked_wait(position, wait))
