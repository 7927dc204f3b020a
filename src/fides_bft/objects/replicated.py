"""A state machine made from a class's annotations and decorated methods.

A snapshot's first chunk names its format and the fields. Their values follow.
"""

from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

from fides_bft import limits
from fides_bft.application import Context, StateMachine
from fides_bft.base import codec
from fides_bft.client import AsyncClient, Client
from fides_bft.client.settings import Location
from fides_bft.errors import ApplicationError, CodedRejection, ConfigError, ProtocolError
from fides_bft.objects import methods, values
from fides_bft.objects.proxies import AsyncProxy, Proxy
from fides_bft.objects.scalars import Misfit
from fides_bft.objects.schema import Schema

_FORMAT = b"fides object 1\n"
_FIELDS = codec.Decoder(list[str])


class Replicated(StateMachine):
    """Annotated attributes are the state, and clients call the `@command` and `@query` methods.

    A method refuses a call by raising `Rejected` before it changes anything. Nothing is rolled
    back: after any exception, the changes made so far stand.
    """

    __slots__ = ("_context",)
    _schema: ClassVar[Schema]
    _context: Context | None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._schema = Schema(cls, Replicated)

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self, schema = super().__new__(cls), schema_of(cls)
        for name, default in schema.defaults.items():
            vars(self)[name] = values.decode(default, schema.catalogue)
        self._context = None
        return self

    def __init__(self) -> None:
        """A subclass may have its own, with no arguments, and need not call this one."""

    @property
    def context(self) -> Context:
        """Who made the call that is running, and the agreed time and position."""
        if self._context is None:
            raise ConfigError("only a call through a cluster has a context: see fides_bft.testing")
        return self._context

    @classmethod
    def connect(
        cls, cluster: Location, *, key: Location | None = None, timeout: float = limits.TIMEOUT_S
    ) -> Self:
        """A thread-safe client, with this class's commands and queries and none of its state."""
        return cast(Self, Proxy(schema_of(cls), Client(cluster, key=key, timeout=timeout)))

    @classmethod
    def connect_async(
        cls, cluster: Location, *, key: Location | None = None, timeout: float = limits.TIMEOUT_S
    ) -> AsyncProxy[Self]:
        """A client for asyncio, as in `await counter.call(Counter.add, 5)`."""
        return AsyncProxy(schema_of(cls), AsyncClient(cluster, key=key, timeout=timeout))

    if TYPE_CHECKING:  # What `connect` returns has these.

        def __enter__(self) -> Self: ...
        def __exit__(self, *error: object) -> None: ...
        def close(self) -> None: ...

    else:  # Hidden, or type checkers would allow any attribute to be set.

        def __setattr__(self, name, value):
            is_state = name in self._schema.defaults
            if not is_state and not hasattr(getattr(type(self), name, None), "__set__"):
                raise AttributeError(_undeclared(self, name))
            super().__setattr__(name, value)

        def __delattr__(self, name):
            raise AttributeError(f"state cannot be deleted: set `{name}` to an empty value")

    def apply(self, command: bytes, context: Context) -> bytes:
        return _run(self, "command", command, context)

    def query(self, command: bytes, context: Context) -> bytes:
        return _run(self, "query", command, context)

    def snapshot(self) -> Iterable[bytes]:
        return self.freeze()

    def freeze(self) -> Iterable[bytes]:
        schema, state = self._schema, vars(self)
        if extra := state.keys() - schema.defaults.keys():
            raise ApplicationError(_undeclared(self, min(extra)))
        names, writer = sorted(state), values.Writer(schema.catalogue, is_snapshot=True)
        for name in names:
            try:
                writer.write(state[name])
            except Misfit as error:
                raise ApplicationError(f"{schema.name}.{name} holds {error}") from None
        return chain([_FORMAT + codec.encode(names)], values.chunks(writer.tokens))

    def restore(self, chunks: Iterable[bytes]) -> None:
        """A field that the snapshot lacks keeps its default."""
        schema, rest = self._schema, iter(chunks)
        head = next(rest, b"")
        if not head.startswith(_FORMAT):
            raise ConfigError(
                "it is not a replicated object's, or is from a newer release of Fides"
            )
        try:
            names = codec.decode(_FIELDS, head.removeprefix(_FORMAT))
            if extra := set(names) - schema.defaults.keys():
                raise Misfit(f"the field `{min(extra)}`, which is not declared")
            found = values.Reader(rest, schema.catalogue, "snapshot").read_all(len(names))
        except (Misfit, ProtocolError) as error:
            raise ConfigError(
                f"it holds {error}: make {schema.name} match the class that wrote it"
            ) from None
        vars(self).update(zip(names, found, strict=True))


def schema_of(cls: type[Replicated]) -> Schema:
    if cls is Replicated:
        raise ConfigError("Replicated has no state or methods: use a subclass")
    return cls._schema


def _undeclared(instance: Replicated, name: str) -> str:
    return f"a snapshot would lose {type(instance).__name__}.{name}: declare it, with a default"


def _run(instance: Replicated, role: str, call: bytes, context: Context) -> bytes:
    name, arguments = methods.read_call(call)
    method = instance._schema.methods.get(name)
    if method is None or method.role != role:
        raise CodedRejection(
            "no-such-method", f"{instance._schema.name} has no {role} {methods.quoted(name)}"
        )
    instance._context = context
    try:
        return method.run(instance, arguments)
    finally:
        instance._context = None
