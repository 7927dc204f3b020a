"""Starting and stopping the gateway's process."""

import asyncio
import logging
import resource
import ssl
from contextlib import AsyncExitStack, suppress
from functools import partial

from fides_bft.base.address import Address
from fides_bft.client.settings import Settings
from fides_bft.gateway.http.guard import Guard
from fides_bft.gateway.http.server import serving as serving_http
from fides_bft.gateway.listening import Place
from fides_bft.gateway.metrics import Metrics
from fides_bft.gateway.redis import serving as serving_redis
from fides_bft.gateway.upstream import Upstream

_log = logging.getLogger("gateway")


async def serve(
    settings: Settings,
    http: Place | None,
    redis: Place | None,
    secret: bytes | None,
    tls: ssl.SSLContext | None,
) -> None:
    """Until it is cancelled."""
    _allow_more_files()
    async with AsyncExitStack() as stack:
        # Both are bound first, so that a taken port is all that the command reports.
        http_sockets = stack.enter_context(http.listening()) if http else []
        redis_sockets = stack.enter_context(redis.listening()) if redis else []
        stack.callback(_log.info, "stopped")
        upstream = await stack.enter_async_context(Upstream(settings))
        metrics, links = Metrics(), upstream.connection.links
        metrics.gauge("replicas_connected", "Replicas with an open link.", lambda: len(links.open))
        metrics.gauge("epoch", "The latest epoch known.", lambda: links.cluster.epoch.number)
        if http:
            guard = Guard(secret, http.address.host)
            await stack.enter_async_context(
                serving_http(upstream, http_sockets, guard, tls, metrics)
            )
            _announce("HTTP", "http", http, http_sockets[0].getsockname()[1], tls)
        if redis:
            observe = partial(metrics.observe, "redis")
            await stack.enter_async_context(
                serving_redis(upstream.connection, redis_sockets, secret, tls, observe)
            )
            _announce("Redis", "redis", redis, redis_sockets[0].getsockname()[1], tls)
        await asyncio.Future()


def _announce(name: str, scheme: str, place: Place, port: int, tls: ssl.SSLContext | None) -> None:
    url = f"{scheme}{'s' if tls else ''}://{Address(place.address.host, port)}"
    _log.info("serving %s at %s", name, url)
    if not (tls or place.is_loopback):
        _log.warning(
            "%s is beyond loopback without TLS, so the network can read and alter the secret and"
            " the data: give --tls-cert and --tls-key",
            url,
        )


def _allow_more_files() -> None:
    """Two protocols' connections and the links to replicas can pass the usual 1,024."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
