"""Every route. The server and the OpenAPI document are both made from `ROUTES`, at the end."""

from collections.abc import Iterable
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

import msgspec
from msgspec import UNSET

from fides_bft import kv
from fides_bft.errors import Rejected
from fides_bft.gateway import cluster_metrics
from fides_bft.gateway.http import shapes
from fides_bft.gateway.http.problems import Problem
from fides_bft.gateway.http.table import Exposition, Gateway, Route
from fides_bft.kv import calls, commands

T = TypeVar("T")


async def get(gateway: Gateway, key: bytes) -> shapes.Pair:
    """Read a key."""
    return _pair(key, await get_raw(gateway, key))


async def put(gateway: Gateway, key: bytes, body: shapes.Value) -> shapes.Ok:
    """Set a key."""
    await gateway.cluster.submit(calls.put(key, body.given("value")))
    return shapes.Ok(True)


async def delete(gateway: Gateway, key: bytes) -> shapes.Deleted:
    """Remove a key."""
    return shapes.Deleted(calls.to_bool(await gateway.cluster.submit(calls.delete(key))))


async def get_raw(gateway: Gateway, key: bytes) -> bytes:
    """Read a key's value, as bytes."""
    [value] = calls.to_values(await gateway.cluster.query(calls.get_many([key])))
    if value is None:
        raise Problem("key_not_found", f"there is no key {_shown(key)}")
    return value


async def put_raw(gateway: Gateway, key: bytes, body: bytes) -> shapes.Ok:
    """Set a key to the body's bytes."""
    await gateway.cluster.submit(calls.put(key, body))
    return shapes.Ok(True)


async def get_many(gateway: Gateway, body: shapes.Keys) -> shapes.Items:
    """Read several keys at one moment."""
    keys = list(map(_key, body.keys))
    values = calls.to_values(await gateway.cluster.query(calls.get_many(keys)))
    return shapes.Items(
        [
            shapes.Item(**shapes.fields("key", key), **shapes.fields("value", value))
            for key, value in zip(keys, values, strict=True)
        ]
    )


async def scan(gateway: Gateway, query: shapes.ScanQuery) -> shapes.Page:
    """List a page of the keys with a prefix, after a key. Writes may land between pages."""
    prefix = calls.checked_key(query.prefix.encode("latin-1"))
    after = None if query.after is UNSET else calls.checked_key(query.after.encode("latin-1"))
    command = commands.encode(commands.Scan(prefix, after, query.limit))
    page = calls.to_page(await gateway.cluster.query(command))
    items = [_pair(*pair) for pair in page.pairs]
    if not page.more:
        return shapes.Page(items, None)
    rest = {"prefix": prefix, "after": page.pairs[-1][0], "limit": query.limit}
    return shapes.Page(items, f"/v1/scan?{urlencode(rest, safe='/', quote_via=quote)}")


async def incr(gateway: Gateway, key: bytes, body: shapes.Amount) -> shapes.Number:
    """Add to a decimal 64-bit integer, which is 0 if missing."""
    return shapes.Number(calls.to_int(await gateway.cluster.submit(calls.incr(key, body.amount))))


async def transact(gateway: Gateway, body: shapes.Transaction) -> shapes.Applied:
    """Make several writes in one step, if every key is as expected."""
    command = calls.transact(
        _once("expect", ((each, _condition(each)) for each in body.expect)),
        [(_key(each), each.given("value")) for each in body.put],
        map(_key, body.delete),
        _once("incr", ((each, each.amount) for each in body.incr)),
    )
    return shapes.Applied(calls.to_success(await gateway.cluster.submit(command)))


async def watch(gateway: Gateway, query: shapes.WatchQuery) -> kv.AsyncWatch:
    """Stream the changes under a prefix, one JSON object a line: from now, or after a position."""
    after = None if query.after is UNSET else query.after
    return kv.AsyncWatch(gateway.cluster, query.prefix.encode("latin-1"), after)


async def status(gateway: Gateway) -> shapes.Status:
    """Show how each replica says that it stands."""
    return msgspec.convert(await gateway.cluster.status(), shapes.Status)


async def livez(gateway: Gateway) -> shapes.Ok:
    """Succeed while the gateway serves."""
    return shapes.Ok(True)


async def readyz(gateway: Gateway) -> shapes.Ok:
    """Succeed while a quorum can commit."""
    if not (await gateway.cluster.status())["ready"]:
        raise Problem("not_ready", "no quorum can commit: /v1/status says why")
    return shapes.Ok(True)


async def metrics(gateway: Gateway) -> Exposition:
    """Give the gateway's metrics, for Prometheus."""
    cluster = cluster_metrics.text(await gateway.cluster.status())
    return Exposition(gateway.metrics.text() + cluster)


async def openapi(gateway: Gateway) -> dict[str, Any]:
    """Give this document."""
    return gateway.document


def _pair(key: bytes, value: bytes) -> shapes.Pair:
    return shapes.Pair(**shapes.fields("key", key), **shapes.fields("value", value))


def _key(key: str | shapes.Key) -> bytes:
    return calls.checked_key(key if isinstance(key, str) else key.given("key"))


def _shown(key: bytes) -> str:
    return f"'{key.decode(errors='backslashreplace')}'"


def _condition(condition: shapes.Condition) -> calls.Condition:
    return condition.given("value") if condition.exists is UNSET else condition.exists


def _once(field: str, entries: Iterable[tuple[shapes.Key, T]]) -> dict[bytes, T]:
    found: dict[bytes, T] = {}
    for entry, value in entries:
        if (key := _key(entry)) in found:
            raise Rejected(f"`{field}` has the key {_shown(key)} twice")
        found[key] = value
    return found


ROUTES = [
    Route("GET", "/v1/kv/{key}", get),
    Route("PUT", "/v1/kv/{key}", put),
    Route("DELETE", "/v1/kv/{key}", delete),
    Route("GET", "/v1/raw/{key}", get_raw),
    Route("PUT", "/v1/raw/{key}", put_raw),
    Route("POST", "/v1/get", get_many),
    Route("GET", "/v1/scan", scan),
    Route("POST", "/v1/incr/{key}", incr),
    Route("POST", "/v1/transact", transact),
    Route("GET", "/v1/watch", watch),
    Route("GET", "/v1/status", status),
    Route("GET", "/livez", livez, is_open=True),
    Route("GET", "/readyz", readyz, is_open=True),
    Route("GET", "/metrics", metrics),
    Route("GET", "/openapi.json", openapi),
]
