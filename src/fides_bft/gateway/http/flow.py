"""Reading bodies and writing answers, in bounded memory and time."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError

from fides_bft import limits
from fides_bft.gateway.http.problems import Problem

_CODINGS = {"Content-Encoding": "identity", "Transfer-Encoding": "chunked", "Content-Range": ""}
"""With any other value the body is not what its caller means to store."""


class Allowance:
    """Something of which all requests together may hold only so much."""

    def __init__(self, most: int, what: str) -> None:
        self.held = 0
        self._most, self._what = most, what

    def take(self, amount: int) -> None:
        if self.held + amount > self._most:
            message = f"the gateway is at its limit of {self._most} {self._what}: try again later"
            raise Problem("overloaded", message)
        self.held += amount

    def give_back(self, amount: int) -> None:
        self.held -= amount

    @contextmanager
    def holding(self, amount: int = 1) -> Iterator[None]:
        self.take(amount)
        try:
            yield
        finally:
            self.give_back(amount)


async def read_body(request: web.Request, memory: Allowance) -> bytes:
    """It is counted as it comes, and not as announced, so that a silent caller holds nothing."""
    for name, plain in _CODINGS.items():
        if any(given.lower() != plain for given in request.headers.getall(name, ())):
            raise Problem("bad_request", f"send the whole body as it is, without this {name}")
    _check_size(request.content_length or 0)
    body = bytearray()
    try:
        async with asyncio.timeout(limits.HTTP_PATIENCE_S):
            while chunk := await request.content.readany():
                _check_size(len(body) + len(chunk))
                memory.take(len(chunk))
                body += chunk
    except TimeoutError:
        message = f"the body did not arrive within {limits.HTTP_PATIENCE_S:g} seconds"
        raise Problem("too_slow", message) from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise Problem("bad_request", "the body is cut short, or its chunks are malformed") from None
    finally:
        memory.give_back(len(body))
    return bytes(body)


def _check_size(size_bytes: int) -> None:
    if size_bytes > limits.HTTP_BODY_BYTES:
        raise Problem("too_large", f"a body is limited to {limits.HTTP_BODY_BYTES} bytes")


async def write(
    request: web.Request, stream: web.StreamResponse, data: bytes, memory: Allowance
) -> None:
    """What fits in a slice is never refused, so neither is the news that a write was applied."""
    with memory.holding(len(data) if len(data) > limits.HTTP_SLICE_BYTES else 0):
        await stream.prepare(request)
        for start in range(0, len(data), limits.HTTP_SLICE_BYTES):
            with _patience(request):
                await stream.write(data[start : start + limits.HTTP_SLICE_BYTES])


async def finish(request: web.Request, response: web.StreamResponse) -> None:
    with suppress(ConnectionError), _patience(request):
        await response.prepare(request)
        await response.write_eof()


@contextmanager
def _patience(request: web.Request) -> Iterator[None]:
    """Cut the connection if the block outlasts it. That cancels the request's task."""
    if request.transport is None:
        raise ConnectionResetError
    timer = asyncio.get_running_loop().call_later(limits.HTTP_PATIENCE_S, request.transport.abort)
    try:
        yield
    finally:
        timer.cancel()
