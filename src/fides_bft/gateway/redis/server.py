"""Serving connections, and ending them."""

import asyncio
import itertools
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from fides_bft import limits
from fides_bft.gateway.redis.client import Client, Shared
from fides_bft.gateway.redis.connection_commands import Caller
from fides_bft.gateway.redis.scanning import Cursors
from fides_bft.gateway.secret import Secret
from fides_bft.gateway.upstream import KvConnection
from fides_bft.net.accepting import Accepted, Listener

log = logging.getLogger("gateway")


@asynccontextmanager
async def serving(
    connection: KvConnection,
    sockets: list[socket.socket],
    secret: Secret | None,
    tls: ssl.SSLContext | None,
    observe: Callable[[str, str, float], None],
    most_connections: int,
) -> AsyncIterator[None]:
    """Serve on sockets that are listening already, and close them at the end.

    `observe` is told each command's name or "other", its outcome ("ok", "rejected" or "unknown"),
    and the seconds that it took.
    """
    server = _Server(connection, secret, observe)
    when_full = b"" if tls else b"-ERR max number of clients reached\r\n"
    listener = Listener(
        sockets, server.serve, most_connections, tls, limits.REDIS_STRANGER_S, log, when_full
    )
    try:
        await listener.start_serving()
        yield
    finally:
        listener.close()
        await server.stop()
        await listener.abort_connections()


class _Server:
    def __init__(
        self,
        connection: KvConnection,
        secret: Secret | None,
        observe: Callable[[str, str, float], None],
    ) -> None:
        self._shared = Shared(connection, secret, Cursors(), observe, self._unsent_bytes)
        self._clients: dict[asyncio.Task[None], Client] = {}
        self._numbers = itertools.count(1)

    async def serve(self, accepted: Accepted) -> None:
        with suppress(OSError):
            accepted.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            accepted.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        caller = Caller(next(self._numbers), accepted.host, self._shared.secret is not None)
        task = asyncio.current_task()
        assert task
        self._clients[task] = client = Client(accepted, caller, self._shared)
        try:
            await client.serve()
        finally:
            del self._clients[task]

    async def stop(self) -> None:
        """A client that is cut off sends its command again, so each gets a reply if it can."""
        for client in self._clients.values():
            client.stop()
        await self._wait()
        for client in self._clients.values():
            client.batches.give_up("the gateway is stopping")
        await self._wait()

    async def _wait(self) -> None:
        if self._clients:
            await asyncio.wait(self._clients, timeout=limits.REDIS_STOP_S)

    def _unsent_bytes(self) -> int:
        return sum(client.wire.unsent_bytes for client in self._clients.values())
