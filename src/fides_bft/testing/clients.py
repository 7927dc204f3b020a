"""The production clients, with the engine in place of their connections."""

import asyncio
import math
from concurrent.futures import Future

from fides_bft import client, kv, limits
from fides_bft.client import results
from fides_bft.client.session import Results
from fides_bft.errors import Rejected
from fides_bft.testing.engine import Engine
from fides_bft.wire.requests import Kind


class InProcessConnection:
    """One client's use of the engine."""

    def __init__(self, engine: Engine, name: str) -> None:
        self.app = engine.app
        self._engine, self._session = engine, engine.session(name)
        self._is_closed = False

    def call(self, kind: Kind, commands: list[bytes]) -> Results:
        return self._open().call(self._session, kind, commands)

    def next_write(self, position: int, wait: float) -> "tuple[Future[bool], float]":
        position, wait_s = results.checked_wait(position, wait)
        return self._open().next_write(position), min(wait_s, limits.TIMEOUT_S)

    def close(self) -> None:
        self._is_closed = True

    def _open(self) -> Engine:
        if self._is_closed:
            raise Rejected("the client is closed")
        return self._engine


class Client(client.Client):
    def __init__(self, line: InProcessConnection) -> None:
        self.app, self._line, self._call = line.app, line, line.call

    def wait_for_write(self, position: int, wait: float = math.inf) -> bool:
        written, wait_s = self._line.next_write(position, wait)
        try:
            return written.result(wait_s)
        except TimeoutError:
            return False
        finally:
            written.cancel()

    def close(self) -> None:
        self._line.close()


class AsyncClient(client.AsyncClient):
    def __init__(self, line: InProcessConnection) -> None:
        self.app, self._line = line.app, line

    def _call(self, kind: Kind, commands: list[bytes]) -> "asyncio.Future[Results]":
        async def call() -> Results:
            return self._line.call(kind, commands)

        return asyncio.create_task(call())  # So that other tasks get a turn, as they really would.

    async def wait_for_write(self, position: int, wait: float = math.inf) -> bool:
        written, wait_s = self._line.next_write(position, wait)
        if written.done():
            return written.result()
        try:
            return await asyncio.wait_for(asyncio.wrap_future(written), wait_s)
        except TimeoutError:
            return False

    async def close(self) -> None:
        self._line.close()


class KeyValueClient(kv.Client):
    def __init__(self, line: InProcessConnection) -> None:
        self._client = Client(line)


class AsyncKeyValueClient(kv.AsyncClient):
    def __init__(self, line: InProcessConnection) -> None:
        self._client = AsyncClient(line)
