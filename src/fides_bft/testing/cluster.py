import math
from collections.abc import Mapping
from typing import Any, Generic, Literal, Self, TypeVar, cast, overload

from fides_bft import kv
from fides_bft.application import StateMachine
from fides_bft.client import AsyncClient, Client
from fides_bft.errors import ConfigError
from fides_bft.objects.proxies import AsyncProxy, Proxy
from fides_bft.objects.replicated import Replicated, schema_of
from fides_bft.server.apps import checked_app, find_app
from fides_bft.testing.engine import Engine
from fides_bft.testing.transports import AsyncEngineTransport, EngineTransport

Blocking = TypeVar("Blocking")
Async = TypeVar("Async")
R = TypeVar("R", bound=Replicated)

_START_MS = 1_767_225_600_000  # The start of 2026, in UTC.


class Cluster(Generic[Blocking, Async]):
    """Three replicas of an application in this process, which are compared after every command.

    The clients, roles, limits and executor are the real ones. There is no network, consensus or
    log, so no call is lost, delayed or batched with another.
    """

    @overload
    def __init__(
        self: "Cluster[R, AsyncProxy[R]]",
        app: type[R],
        *,
        clients: Mapping[str, str] | None = None,
        time_ms: int = _START_MS,
    ) -> None: ...

    @overload
    def __init__(
        self: "Cluster[Client, AsyncClient]",
        app: type[StateMachine],
        *,
        clients: Mapping[str, str] | None = None,
        time_ms: int = _START_MS,
    ) -> None: ...

    @overload
    def __init__(
        self: "Cluster[kv.Client, kv.AsyncClient]",
        app: Literal["kv"],
        *,
        clients: Mapping[str, str] | None = None,
        time_ms: int = _START_MS,
    ) -> None: ...

    def __init__(
        self, app: Any, *, clients: Mapping[str, str] | None = None, time_ms: int = _START_MS
    ) -> None:
        """`clients` maps names to roles, besides the administrator `client`."""
        if not isinstance(time_ms, int) or time_ms < 0:
            raise ConfigError(f"time_ms must be a Unix time in milliseconds, not {time_ms!r}")
        if app == "kv":
            name, self._class = "kv", find_app("kv", "memory", ())
        elif isinstance(app, type):
            name = f"{app.__module__}:{app.__name__}"
            self._class = checked_app(name, app)
        else:
            raise ConfigError(f'the app must be a class or "kv", not {app!r}')
        self._engine = Engine(name, self._class, {"client": "admin", **(clients or {})}, time_ms)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.close()

    def connect(self, name: str = "client") -> Blocking:
        """The application's usual client, with this one's name and role."""
        transport = EngineTransport(self._engine, name)
        if issubclass(self._class, Replicated):
            return cast(Blocking, Proxy(schema_of(self._class), Client(transport)))
        return cast(Blocking, (kv.Client if transport.app == "kv" else Client)(transport))

    def connect_async(self, name: str = "client") -> Async:
        transport = AsyncEngineTransport(self._engine, name)
        if issubclass(self._class, Replicated):
            return cast(Async, AsyncProxy(schema_of(self._class), AsyncClient(transport)))
        return cast(Async, (kv.AsyncClient if transport.app == "kv" else AsyncClient)(transport))

    @property
    def time_ms(self) -> int:
        """The agreed time, which stands still unless it is advanced."""
        return self._engine.time_ms

    def advance(self, seconds: float) -> None:
        if not 0 <= seconds < math.inf:
            raise ConfigError(f"the agreed time only goes forward, and not by {seconds!r} seconds")
        self._engine.time_ms += round(seconds * 1000)
