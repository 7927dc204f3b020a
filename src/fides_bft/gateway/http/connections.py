"""One HTTP connection.

Only a request that has passed the guard makes a connection busy, so strangers cannot keep callers
out by holding connections open. After such a request it is idle, and can give way to a new one.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from fides_bft import limits
from fides_bft.gateway.http import problems
from fides_bft.net.accepting import Accepted


class Connection(web.RequestHandler):
    def __init__(self, server: web.Server, accepted: Accepted) -> None:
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
        self.accepted = accepted
        self.gave_secret = False
        """Whether the last secret that it gave was right."""
        self._ended = asyncio.Event()

    @staticmethod
    def of(request: web.Request) -> "Connection":
        assert isinstance(request.protocol, Connection)
        return request.protocol

    async def serve(self) -> None:
        await self.accepted.open(self)
        await self._ended.wait()

    @contextmanager
    def busy(self) -> Iterator[None]:
        self.accepted.mark_busy()
        try:
            yield
        finally:
            self.accepted.mark_idle()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._ended.set()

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
