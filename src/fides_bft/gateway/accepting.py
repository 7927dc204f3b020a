"""Accepting connections by hand, so that each counts while it is still in its TLS handshake."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from fides_bft import limits

_log = logging.getLogger("gateway")

Admit = Callable[[socket.socket, str], None]
"""Takes over a new connection from this host."""


@asynccontextmanager
async def accepting(listeners: list[socket.socket], admit: Admit) -> AsyncIterator[None]:
    """The sockets are listening already, and are closed at the end."""
    tasks = [asyncio.create_task(_accept(listener, admit)) for listener in listeners]
    try:
        yield
    finally:
        await cancel(tasks)
        for listener in listeners:
            listener.close()


async def cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    await asyncio.gather(*[task for task in tasks if task.cancel()], return_exceptions=True)


async def _accept(listener: socket.socket, admit: Admit) -> None:
    listener.setblocking(False)
    while True:
        try:
            link, address = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:
            _log.warning("cannot accept a connection: %s", error.strerror)
            await asyncio.sleep(limits.GATEWAY_ACCEPT_RETRY_S)
            continue
        admit(link, address[0])
        await asyncio.sleep(0)  # A flood of connections must not starve those that we have.
