"""What carries a client's calls: links to the replicas, or the engine of a test cluster."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable

from fides_bft.client.flight import Results
from fides_bft.wire.requests import Kind


class Transport(ABC):
    app: str

    @abstractmethod
    def call(self, kind: Kind, commands: list[bytes]) -> Results: ...

    @abstractmethod
    def wait_for_write(self, position: int, wait_s: float) -> bool: ...

    @abstractmethod
    def close(self) -> None: ...


class AsyncTransport(ABC):
    app: str

    @abstractmethod
    def call(self, kind: Kind, commands: list[bytes]) -> Awaitable[Results]: ...

    @abstractmethod
    async def wait_for_write(self, position: int, wait_s: float) -> bool: ...

    @abstractmethod
    async def close(self) -> None: ...
