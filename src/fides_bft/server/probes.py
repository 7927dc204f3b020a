"""Serves `/metrics`, `/livez` and `/readyz`.

It has a thread and a loop of its own, because the replica's loop stands still for as long as a
replay or a restore takes, and a supervisor that killed it then would only make it begin again.
"""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Iterator

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric
from prometheus_client.exposition import choose_encoder

from fides_bft import limits
from fides_bft.base.signals import signals_held
from fides_bft.net import loops
from fides_bft.net.accepting import Accepted, Listener
from fides_bft.server import metrics
from fides_bft.server.monitor import Monitor, Reading


class _Connection(web.RequestHandler):
    def __init__(self, server: web.Server, logger: logging.Logger) -> None:
        super().__init__(server, loop=asyncio.get_running_loop(), access_log=logger, logger=logger)
        self.ended = asyncio.Event()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.ended.set()


class Probes:
    def __init__(self, listener: socket.socket) -> None:
        """Call it on the replica's loop."""
        self.monitor: Monitor | None = None
        """To be set once there is one."""
        self._replica_loop, self._loop = asyncio.get_running_loop(), loops.new_loop()
        self._closing, self._refreshed = asyncio.Event(), asyncio.Event()
        self._refreshed.set()
        self._next_reading_s = 0.0
        self._pages: dict[str, bytes] = {}
        """The metrics as of the last reading, in each format that was asked for."""
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=(self._serve(listener),), daemon=True
        )
        with signals_held():  # The thread inherits this, and so leaves them to the replica's.
            self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(limits.SHUTDOWN_S / 4)

    def collect(self) -> Iterator[Metric]:
        return metrics.families(self._reading(), self._unready_reason() is None)

    def _reading(self) -> Reading | None:
        return self.monitor.latest if self.monitor else None

    def _unready_reason(self) -> str | None:
        if (reading := self._reading()) is None:
            return "starting: it is loading its state and replaying its log"
        if (age_s := time.monotonic() - reading.taken_s) > limits.STALL_S:
            return f"busy for {age_s:.0f} s: restoring a snapshot, or held up by its app or disk"
        return reading.report.unready_reason

    async def _serve(self, link: socket.socket) -> None:
        quiet = logging.Logger(__name__, logging.CRITICAL)  # Strangers must not fill the log.
        handlers = web.Server(self._respond)

        async def serve(accepted: Accepted) -> None:
            connection = _Connection(handlers, quiet)
            async with asyncio.timeout(limits.METRICS_LINK_S):
                await accepted.open(connection)
                await connection.ended.wait()

        listener = Listener([link], serve, limits.METRICS_LINKS, None, limits.METRICS_LINK_S, quiet)
        await listener.start_serving()
        await self._closing.wait()
        listener.close()
        await listener.abort_connections()
        await asyncio.gather(
            *asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True
        )

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        response = await self._route(request)
        response.force_close()
        return response

    async def _route(self, request: web.BaseRequest) -> web.Response:
        if request.path not in ("/metrics", "/livez", "/readyz"):
            return web.Response(status=404, text="not found: try /metrics, /livez or /readyz\n")
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="use GET\n", headers={"Allow": "GET, HEAD"})
        if request.path == "/livez":
            return web.Response(text="alive\n")
        await self._refresh()
        if request.path == "/readyz":
            unready_reason = self._unready_reason()
            return web.Response(
                status=503 if unready_reason else 200, text=f"{unready_reason or 'ready'}\n"
            )
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        if content_type not in self._pages:
            self._pages[content_type] = encode(self._registry)
        return web.Response(body=self._pages[content_type], headers={"Content-Type": content_type})

    async def _refresh(self) -> None:
        """Have the replica take a reading. If it is busy, its last one will do."""
        if self._refreshed.is_set():
            self._refreshed.clear()
            self._loop.call_later(max(0, self._next_reading_s - time.monotonic()), self._ask)
        try:
            await asyncio.wait_for(self._refreshed.wait(), limits.METRICS_WAIT_S)
        except TimeoutError:
            self._pages.clear()  # Readiness changes with the reading's age.

    def _ask(self) -> None:
        if self.monitor and self.monitor.latest:
            self._replica_loop.call_soon_threadsafe(self._read, self.monitor)
        else:
            self._on_reading()

    def _read(self, monitor: Monitor) -> None:
        try:
            monitor.read()
        finally:
            self._loop.call_soon_threadsafe(self._on_reading)

    def _on_reading(self) -> None:
        self._next_reading_s = time.monotonic() + limits.PROBE_PAUSE_S
        self._pages.clear()
        self._refreshed.set()
