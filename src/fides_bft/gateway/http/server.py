"""A request's way through the gateway: the guard, the bounds, its route and the metrics."""

import logging
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from fides_bft import kv, limits
from fides_bft.gateway import page
from fides_bft.gateway.http import flow, openapi, parsing, problems
from fides_bft.gateway.http.connections import Connection
from fides_bft.gateway.http.guard import Guard
from fides_bft.gateway.http.problems import Problem
from fides_bft.gateway.http.routes import ROUTES
from fides_bft.gateway.http.shapes import Shape
from fides_bft.gateway.http.table import Gateway, Route, content_type
from fides_bft.gateway.http.watches import Watches
from fides_bft.gateway.metrics import Metrics
from fides_bft.gateway.upstream import Upstream
from fides_bft.net.accepting import Listener

_BEGAN_S = web.RequestKey("began_s", float)

_CONDITIONAL = "If-Match", "If-None-Match", "If-Unmodified-Since"
"""Ignoring one would make a write that its caller did not mean."""

# Whatever is stored, a browser neither renders it nor lends it to another site.
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serving(
    cluster: Upstream,
    sockets: list[socket.socket],
    guard: Guard,
    tls: ssl.SSLContext | None,
    metrics: Metrics,
    most_connections: int,
) -> AsyncIterator[None]:
    service = _Service(Gateway(cluster, metrics, openapi.document(ROUTES, guard.has_secret)), guard)
    runner = web.AppRunner(
        service.app,
        handler_cancellation=True,  # A watch whose caller has left frees its place at once.
        shutdown_timeout=limits.HTTP_SHUTDOWN_S / 2,  # aiohttp waits this long twice.
    )
    await runner.setup()
    server = runner.server
    assert server
    listener = Listener(
        sockets,
        lambda accepted: Connection(server, accepted).serve(),
        most_connections,
        tls,
        limits.HTTP_PATIENCE_S,
        logging.getLogger("gateway"),
    )
    metrics.gauge("http_connections", "Open connections.", lambda: len(listener))
    try:
        await listener.start_serving()
        yield
    finally:
        listener.close()
        service.watches.stop()
        await runner.cleanup()
        await listener.abort_connections()


class _Service:
    def __init__(self, gateway: Gateway, guard: Guard) -> None:
        self._gateway, self._guard = gateway, guard
        self.watches = Watches()
        self._requests = flow.Allowance(limits.HTTP_REQUESTS, "requests under way")
        self._memory = flow.Allowance(limits.HTTP_HELD_BYTES, "bytes of bodies and answers")
        self.app = web.Application(middlewares=[self._handle])
        self.app.on_response_prepare.append(self._begin_answer)
        self._routes: dict[Handler, Route] = {}
        for route in ROUTES:
            handler = partial(self._run, route)
            self._routes[handler] = route
            path = route.path.replace("{key}", r"{key:[\s\S]*}")
            self.app.router.add_route(route.method, path, handler)
            if route.method == "GET" and route.answer is not kv.AsyncWatch:
                self.app.router.add_route("HEAD", path, handler)
        page.add_routes(self.app, gateway.cluster.latest_settings)
        gauge = gateway.metrics.gauge
        gauge("http_watches", "Open watches.", lambda: self.watches.count.held)
        gauge("http_held_bytes", "Bodies and answers under way.", lambda: self._memory.held)

    @web.middleware
    async def _handle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        request[_BEGAN_S] = time.monotonic()
        route = self._routes.get(request.match_info.handler)
        is_open = route is not None and route.is_open
        with ExitStack() as stack:
            stack.callback(self._count, request, "unknown")  # If the caller leaves unanswered.
            try:
                await self._guard.check(request, is_open)
                if not is_open:  # Probes are answered under any load, and hold no place.
                    stack.enter_context(self._requests.holding())
                    stack.enter_context(Connection.of(request).busy())
                response = await handler(request)
            except ConnectionError:
                return web.Response()  # For nobody. aiohttp would log the error as a fault.
            except Exception as failure:
                if request.writer.output_size:
                    raise
                error = problems.explain(failure)
                self._count(request, "ok" if error.code == "key_not_found" else error.outcome)
                response = problems.response(error)
                if isinstance(failure, web.HTTPMethodNotAllowed):
                    response.headers["Allow"] = failure.headers["Allow"]
            await flow.finish(request, response)
            return response

    async def _begin_answer(self, request: web.Request, response: web.StreamResponse) -> None:
        self._count(request, "ok")  # Here, so that a watch's duration is not its whole life.
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)

    def _count(self, request: web.Request, outcome: str) -> None:
        """Only the first call for a request counts."""
        if began_s := request.pop(_BEGAN_S, None):
            match = request.match_info
            route = self._routes.get(match.handler)
            operation = route.name if route else "other" if match.http_exception else "page"
            self._gateway.metrics.observe("http", operation, outcome, time.monotonic() - began_s)

    async def _run(self, route: Route, request: web.Request) -> web.StreamResponse:
        answer = await self._call(route, request)
        if isinstance(answer, kv.AsyncWatch):
            return await self.watches.stream(request, answer, self._memory)
        headers = {"Content-Type": content_type(route.answer)}
        if route.answer is bytes:
            headers["Content-Disposition"] = "attachment"
        # Under the same name, so that only what is counted is held.
        answer = answer if isinstance(answer, bytes) else problems.line(answer)
        if len(answer) <= limits.HTTP_SLICE_BYTES or request.method == "HEAD":
            return web.Response(body=answer, headers=headers)
        stream = web.StreamResponse(headers=headers | {"Content-Length": str(len(answer))})
        await flow.write(request, stream, answer, self._memory)
        return stream

    async def _call(self, route: Route, request: web.Request) -> Any:
        if "#" in request.raw_path:  # What is left without it would be another key.
            raise Problem("bad_request", "the URL has a #: write it as %23")
        arguments: dict[str, Any] = {}
        query = parsing.query(request.rel_url.raw_query_string, route.query or Shape)
        if route.query:
            arguments["query"] = query
        if route.has_key:
            arguments["key"] = parsing.key(request.rel_url.raw_path)
        if route.method != "GET" and any(map(request.headers.get, _CONDITIONAL)):
            raise Problem("bad_request", "a header cannot set a condition: use /v1/transact")
        if not route.body:
            if request.body_exists:
                raise Problem("bad_request", f"{route.method} {route.path} takes no body")
            return await route.run(self._gateway, **arguments)
        body = await flow.read_body(request, self._memory)
        parsed = body if route.body is bytes else parsing.body(body, route.body)
        entries = parsed.entries() if isinstance(parsed, Shape) else 0
        with self._memory.holding(len(body) + entries * limits.HTTP_ENTRY_BYTES):
            return await route.run(self._gateway, body=parsed, **arguments)
