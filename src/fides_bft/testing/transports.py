"""Transports that give the production clients the engine in place of their connections."""

import asyncio
from concurrent.futures import Future

from fides_bft import limits
from fides_bft.client.session import Results
from fides_bft.client.transport import AsyncTransport, Transport
from fides_bft.errors import Rejected
from fides_bft.testing.engine import Engine
from fides_bft.wire.requests import Kind


class EngineTransport(Transport):
    """One client's use of the engine."""

    def __init__(self, engine: Engine, name: str) -> None:
        self.app = engine.app
        self._engine, self._session = engine, engine.session(name)
        self._is_closed = False

    def call(self, kind: Kind, commands: list[bytes]) -> Results:
        return self._open().call(self._session, kind, commands)

    def next_write(self, position: int) -> "Future[bool]":
        return self._open().next_write(position)

    def wait_for_write(self, position: int, wait_s: float) -> bool:
        written = self.next_write(position)
        try:
            return written.result(min(wait_s, limits.TIMEOUT_S))
        except TimeoutError:
            return False
        finally:
            written.cancel()

    def close(self) -> None:
        self._is_closed = True

    def _open(self) -> Engine:
        if self._is_closed:
            raise Rejected("the client is closed")
        return self._engine


class AsyncEngineTransport(AsyncTransport):
    def __init__(self, engine: Engine, name: str) -> None:
        self.app = engine.app
        self._blocking = EngineTransport(engine, name)

    def call(self, kind: Kind, commands: list[bytes]) -> "asyncio.Future[Results]":
        async def call() -> Results:
            return self._blocking.call(kind, commands)

        return asyncio.create_task(call())  # So that other tasks get a turn, as they really would.

    async def wait_for_write(self, position: int, wait_s: float) -> bool:
        written = self._blocking.next_write(position)
        if written.done():
            return written.result()
        try:
            return await asyncio.wait_for(
                asyncio.wrap_future(written), min(wait_s, limits.TIMEOUT_S)
            )
        except TimeoutError:
            return False

    async def close(self) -> None:
        self._blocking.close()
