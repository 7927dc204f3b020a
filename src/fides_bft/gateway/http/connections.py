"""Keeping connections, and their number bounded.

At the limit the one that has been idle for longest gives way. Only a request that has passed the
guard makes a connection busy, so strangers cannot keep callers out by holding connections open.
"""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from aiohttp import web

from fides_bft import limits
from fides_bft.gateway.accepting import cancel
from fides_bft.gateway.http import problems


class _Protocol(web.RequestHandler):
    def __init__(self, server: web.Server) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=limits.HTTP_IDLE_S,
            max_line_size=limits.HTTP_LINE_BYTES,
            max_headers=limits.HTTP_HEADERS,
            max_field_size=limits.HTTP_HEADER_BYTES,
            read_bufsize=limits.HTTP_SLICE_BYTES,
            auto_decompress=False,
            access_log=None,  # type: ignore[arg-type]
        )
        self.ended = asyncio.Event()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.ended.set()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp would answer a malformed head in plain text, and log it, secret and all."""
        if status != 400:
            return super().handle_error(request, status, exc, message)
        problem = problems.Problem(
            "bad_request",
            "this is not HTTP, or its head is too large. Percent-encode the URL, and keep it within"
            f" {limits.HTTP_LINE_BYTES} bytes, with at most {limits.HTTP_HEADERS} headers of"
            f" {limits.HTTP_HEADER_BYTES}",
        )
        response = problems.response(problems.explain(problem))
        response.force_close()
        return response


class Connections:
    def __init__(self) -> None:
        self._tasks: dict[web.RequestHandler, asyncio.Task[None]] = {}
        """From the one that has been idle for longest."""
        self._busy: set[web.RequestHandler] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    @contextmanager
    def busy(self, request: web.Request) -> Iterator[None]:
        protocol = request.protocol
        self._busy.add(protocol)
        try:
            yield
        finally:
            self._busy.remove(protocol)
            if protocol in self._tasks:
                self._tasks[protocol] = self._tasks.pop(protocol)

    def admit(self, link: socket.socket, server: web.Server, tls: ssl.SSLContext | None) -> None:
        if len(self._tasks) >= limits.HTTP_CONNECTIONS:
            idle = next(each for each in self._tasks if each not in self._busy)
            self._tasks.pop(idle).cancel()
        protocol = _Protocol(server)
        self._tasks[protocol] = asyncio.create_task(self._keep(protocol, link, tls))

    async def close(self) -> None:
        await cancel(self._tasks.values())

    async def _keep(
        self, protocol: _Protocol, accepted: socket.socket, tls: ssl.SSLContext | None
    ) -> None:
        transport = None
        try:
            with suppress(OSError):  # The caller left, or does not speak TLS.
                transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: protocol,
                    accepted,
                    ssl=tls,
                    ssl_handshake_timeout=limits.HTTP_PATIENCE_S if tls else None,
                )
                await protocol.ended.wait()
        finally:
            self._tasks.pop(protocol, None)
            if transport and not protocol.ended.is_set():
                transport.abort()
