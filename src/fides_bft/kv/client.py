"""Key-value clients. A `str` is taken as UTF-8, and keys and values come back as bytes."""

from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Self

from fides_bft import client, limits
from fides_bft.client.settings import Location
from fides_bft.client.transport import AsyncTransport, Transport
from fides_bft.errors import ConfigError
from fides_bft.kv import calls
from fides_bft.kv.calls import Amounts, Conditions, Data, Pairs
from fides_bft.kv.watch import AsyncWatch, Watch


def _check_app(app: str, cluster: object) -> None:
    """Another application would take our commands for its own."""
    if app != "kv":
        raise ConfigError(f"the cluster at {cluster} runs {app}, and not kv: use its own client")


class Client:
    """Thread-safe. Each call is atomic and linearizable, and ends within `timeout` seconds."""

    def __init__(
        self,
        cluster: Location | Transport,
        *,
        key: Location | None = None,
        timeout: float = limits.TIMEOUT_S,
    ) -> None:
        self._client = client.Client(cluster, key=key, timeout=timeout)
        _check_app(self._client.app, cluster)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    def put(self, key: Data, value: Data) -> None:
        self._client.submit(calls.put(key, value))

    def put_many(self, pairs: Pairs) -> None:
        """Write all of them or none."""
        self._client.submit(calls.put_many(pairs))

    def get(self, key: Data) -> bytes | None:
        """The value, or None if the key is missing."""
        return self.get_many([key])[0]

    def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        return calls.to_values(self._client.query(calls.get_many(keys)))

    def delete(self, key: Data) -> bool:
        """Returns whether the key was there."""
        return calls.to_bool(self._client.submit(calls.delete(key)))

    def cas(self, key: Data, expected: Data | None, new: Data | None) -> bool:
        """Set the key if it holds `expected`, and say whether it did. None means missing."""
        return calls.to_bool(self._client.submit(calls.cas(key, expected, new)))

    def incr(self, key: Data, amount: int = 1) -> int:
        """Add to a decimal 64-bit integer, which is 0 if missing. Returns the new value."""
        return calls.to_int(self._client.submit(calls.incr(key, amount)))

    def transact(
        self,
        *,
        expect: Conditions | None = None,
        put: Pairs = (),
        delete: Iterable[Data] = (),
        incr: Amounts | None = None,
    ) -> bool:
        """Make all these writes in one step if every key is as expected, and say whether it was.

        `expect` maps a key to its value, to True if any will do, or to None if it must be missing.
        """
        return calls.to_success(self._client.submit(calls.transact(expect, put, delete, incr)))

    def watch(self, prefix: Data = b"", *, after: int | None = None) -> Watch:
        """The changes to keys with this prefix, in order: from now on, or after a position."""
        return Watch(self._client, prefix, after)

    def scan(self, prefix: Data = b"") -> Iterator[tuple[bytes, bytes]]:
        """Pairs in key order. Each page is a call of its own, so writes may land between them."""
        page = None
        while page is None or page.more:
            page = calls.to_page(self._client.query(calls.scan(prefix, page)))
            yield from page.pairs


class AsyncClient:
    """`Client`, for asyncio. Concurrent calls share requests and signatures."""

    def __init__(
        self,
        cluster: Location | AsyncTransport,
        *,
        key: Location | None = None,
        timeout: float = limits.TIMEOUT_S,
    ) -> None:
        self._client = client.AsyncClient(cluster, key=key, timeout=timeout)
        _check_app(self._client.app, cluster)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._client.close()

    async def put(self, key: Data, value: Data) -> None:
        await self._client.submit(calls.put(key, value))

    async def put_many(self, pairs: Pairs) -> None:
        await self._client.submit(calls.put_many(pairs))

    async def get(self, key: Data) -> bytes | None:
        return (await self.get_many([key]))[0]

    async def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        return calls.to_values(await self._client.query(calls.get_many(keys)))

    async def delete(self, key: Data) -> bool:
        return calls.to_bool(await self._client.submit(calls.delete(key)))

    async def cas(self, key: Data, expected: Data | None, new: Data | None) -> bool:
        return calls.to_bool(await self._client.submit(calls.cas(key, expected, new)))

    async def incr(self, key: Data, amount: int = 1) -> int:
        return calls.to_int(await self._client.submit(calls.incr(key, amount)))

    async def transact(
        self,
        *,
        expect: Conditions | None = None,
        put: Pairs = (),
        delete: Iterable[Data] = (),
        incr: Amounts | None = None,
    ) -> bool:
        command = calls.transact(expect, put, delete, incr)
        return calls.to_success(await self._client.submit(command))

    def watch(self, prefix: Data = b"", *, after: int | None = None) -> AsyncWatch:
        return AsyncWatch(self._client, prefix, after)

    async def scan(self, prefix: Data = b"") -> AsyncIterator[tuple[bytes, bytes]]:
        page = None
        while page is None or page.more:
            page = calls.to_page(await self._client.query(calls.scan(prefix, page)))
            for pair in page.pairs:
                yield pair
