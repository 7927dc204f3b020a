"""Clients that call a replicated object's methods."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from fides_bft.client import AsyncClient, Client
from fides_bft.errors import ConfigError
from fides_bft.objects.methods import Method
from fides_bft.objects.schema import Schema

T_co = TypeVar("T_co", covariant=True)
P = ParamSpec("P")
R = TypeVar("R")


def _check_app(app: str, schema: Schema) -> None:
    """The module is not compared, since a client may import the class from somewhere else."""
    if app.partition(":")[2] != schema.name:
        raise ConfigError(f"this cluster runs {app}, and not {schema.name}: use its own client")


def _method(schema: Schema, name: str) -> Method:
    if name in schema.defaults:
        raise AttributeError(
            f"`{name}` is state, which only the replicas hold: add a query that returns it"
        )
    if name not in schema.methods:
        raise AttributeError(f"{schema.name} has no command or query `{name}`")
    return schema.methods[name]


class Proxy:
    """What `connect` returns. Type checkers take it for an instance of the class."""

    _schema: Schema
    _client: Client

    def __init__(self, schema: Schema, client: Client) -> None:
        try:
            _check_app(client.app, schema)
        except ConfigError:
            client.close()
            raise
        stubs = {name: _stub(method, client) for name, method in schema.methods.items()}
        vars(self).update(stubs, _schema=schema, _client=client)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return _method(self._schema, name)  # It raises, since every method has a stub.

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a client cannot set `{name}`: add a command that does")

    def __repr__(self) -> str:
        return f"<a client of {self._schema.name}>"


def _stub(method: Method, client: Client) -> Callable[..., object]:
    send = client.query if method.role == "query" else client.submit

    @wraps(method.function)
    def call(*args: object, **kwargs: object) -> object:
        return method.read_result(send(method.write_call(args, kwargs)))

    return call


class AsyncProxy(Generic[T_co]):
    """What `connect_async` returns. Concurrent calls share requests and signatures."""

    __slots__ = "_client", "_schema"

    def __init__(self, schema: Schema, client: AsyncClient) -> None:
        _check_app(client.app, schema)
        self._schema, self._client = schema, client

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._client.close()

    async def call(
        self, method: Callable[Concatenate[T_co, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """As in `await counter.call(Counter.add, 5)`.

        The method is an argument because Python's types cannot say "this class, but awaitable".
        """
        known = self._schema.methods.get(getattr(method, "__name__", ""))
        if known is None:
            raise TypeError(f"{method!r} is not a command or query of {self._schema.name}")
        send = self._client.query if known.role == "query" else self._client.submit
        result: R = known.read_result(await send(known.write_call(args, kwargs)))
        return result

    if not TYPE_CHECKING:  # Or type checkers would allow any attribute.

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(name)
            method = f"{self._schema.name}.{_method(self._schema, name).name}"
            raise AttributeError(f"with asyncio, write `await client.call({method}, ...)`")
