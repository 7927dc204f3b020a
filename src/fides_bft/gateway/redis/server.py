"""Admitting connections, bounding their number, and ending them."""

import asyncio
import itertools
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from fides_bft import limits
from fides_bft.gateway.accepting import accepting, cancel
from fides_bft.gateway.redis.client import Client, Shared
from fides_bft.gateway.redis.connection_commands import Caller
from fides_bft.gateway.redis.scanning import Cursors
from fides_bft.gateway.upstream import KvConnection

log = logging.getLogger("gateway")


@asynccontextmanager
async def serving(
    connection: KvConnection,
    sockets: list[socket.socket],
    secret: bytes | None,
    tls: ssl.SSLContext | None,
    observe: Callable[[str, str, float], None],
) -> AsyncIterator[None]:
    """Serve on sockets that are listening already, and close them at the end.

    `observe` is told each command's name or "other", its outcome ("ok", "rejected" or "unknown"),
    and the seconds that it took.
    """
    server = _Server(connection, secret, tls, observe)
    try:
        async with accepting(sockets, server.admit):
            yield
    finally:
        await server.stop()


class _Server:
    def __init__(
        self,
        connection: KvConnection,
        secret: bytes | None,
        tls: ssl.SSLContext | None,
        observe: Callable[[str, str, float], None],
    ) -> None:
        self._secret, self._tls = secret, tls
        self._shared = Shared(connection, Cursors(), observe, self._unsent_bytes)
        self._clients: dict[asyncio.Task[None], Client] = {}
        self._numbers = itertools.count(1)

    def admit(self, link: socket.socket, address: str) -> None:
        if len(self._clients) < limits.REDIS_LINKS or self._evict_stranger():
            self._serve(link, address)
        else:
            with link, suppress(OSError):
                link.send(b"" if self._tls else b"-ERR max number of clients reached\r\n")

    async def stop(self) -> None:
        """A client that is cut off sends its command again, so each gets a reply if it can."""
        for client in self._clients.values():
            client.stop()
        await self._wait()
        for client in self._clients.values():
            client.batches.give_up("the gateway is stopping")
        await self._wait()
        await cancel(self._clients)

    async def _wait(self) -> None:
        if self._clients:
            await asyncio.wait(self._clients, timeout=limits.REDIS_STOP_S)

    def _serve(self, link: socket.socket, address: str) -> None:
        with suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        client = Client(Caller(next(self._numbers), address, self._secret), self._shared)
        task = asyncio.create_task(client.serve(link, self._tls))
        self._clients[task] = client
        task.add_done_callback(self._forget)

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._clients.pop(task, None)
        if not task.cancelled() and (error := task.exception()):
            log.error("failed to serve a Redis client", exc_info=error)

    def _evict_stranger(self) -> bool:
        """The oldest gives way, so that those without the secret cannot keep others out."""
        for task, client in self._clients.items():
            if client.caller.is_stranger:
                task.cancel()
                del self._clients[task]
                return True
        return False

    def _unsent_bytes(self) -> int:
        return sum(client.wire.unsent_bytes for client in self._clients.values())
