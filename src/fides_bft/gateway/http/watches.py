"""Watches, as streams of JSON lines."""

import asyncio
from contextlib import suppress

import msgspec
from aiohttp import web

from fides_bft import kv, limits
from fides_bft.errors import FidesError
from fides_bft.gateway.http import flow, problems, shapes
from fides_bft.gateway.http.flow import Allowance
from fides_bft.gateway.http.problems import ErrorEvent, Problem

Event = shapes.PositionEvent | shapes.PutEvent | shapes.DeleteEvent | ErrorEvent
CONTENT_TYPE = "application/x-ndjson"

_ENCODER = msgspec.json.Encoder()


class Watches:
    def __init__(self) -> None:
        self.count = Allowance(limits.HTTP_WATCHES, "watches")
        self._polls: set[asyncio.Timeout] = set()
        self._is_stopping = False

    def stop(self) -> None:
        self._is_stopping = True
        for poll in self._polls:
            poll.reschedule(0)

    async def stream(
        self, request: web.Request, watch: kv.AsyncWatch, memory: Allowance
    ) -> web.StreamResponse:
        """The cluster is asked for more only once the caller has taken what came before."""
        with self.count.holding():
            async with watch:  # What fails here is an ordinary error, with a status.
                stream = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE})
                sent = watch.position
                await flow.write(request, stream, _lines([], sent), memory)
                try:
                    while True:
                        lines = _lines(await self._poll(watch), watch.position)
                        await flow.write(request, stream, lines, memory)
                        sent = watch.position
                        del lines  # It is no longer counted, and the next may be long in coming.
                except FidesError as failure:
                    error = ErrorEvent(*msgspec.structs.astuple(problems.explain(failure)))
                    error.position = sent
                    await flow.write(request, stream, problems.line(error), memory)
                return stream

    async def _poll(self, watch: kv.AsyncWatch) -> list[kv.Change]:
        with suppress(TimeoutError):
            async with asyncio.timeout(None) as poll:
                self._polls.add(poll)
                try:
                    if not self._is_stopping:
                        return await watch.poll(limits.HTTP_HEARTBEAT_S)
                finally:
                    self._polls.remove(poll)
        raise Problem("stopping", "the gateway is stopping: resume after this position")


def _lines(changes: list[kv.Change], position: int) -> bytes:
    events = [_event(change) for change in changes] or [shapes.PositionEvent(position)]
    lines = _ENCODER.encode_lines(events)
    for char in "\x85\u2028\u2029":  # JSON allows them bare, but some readers end a line there.
        lines = lines.replace(char.encode(), b"\\u%04x" % ord(char))
    return lines


def _event(change: kv.Change) -> Event:
    key = shapes.fields("key", change.key)
    if change.value is None:
        return shapes.DeleteEvent(**key, position=change.position)
    return shapes.PutEvent(**key, **shapes.fields("value", change.value), position=change.position)
