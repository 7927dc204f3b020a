"""Starting and stopping the gateway's process."""

import asyncio
import logging
import ssl
from contextlib import AsyncExitStack
from functools import partial

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.client.settings import Settings
from fides_bft.gateway.http.guard import Guard
from fides_bft.gateway.http.server import serving as serving_http
from fides_bft.gateway.listening import Place
from fides_bft.gateway.metrics import Metrics
from fides_bft.gateway.redis import serving as serving_redis
from fides_bft.gateway.secret import Secret
from fides_bft.gateway.upstream import Upstream
from fides_bft.net import sockets

_log = logging.getLogger("gateway")


async def serve(
    settings: Settings,
    http: Place | None,
    redis: Place | None,
    secret: bytes | None,
    tls: ssl.SSLContext | None,
) -> None:
    """Until it is cancelled."""
    most_http, most_redis = _connection_limits(settings, http, redis)
    required = Secret(secret) if secret is not None else None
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
            guard = Guard(required, http.address.host)
            await stack.enter_async_context(
                serving_http(upstream, http_sockets, guard, tls, metrics, most_http)
            )
            _announce("HTTP", "http", http, http_sockets[0].getsockname()[1], tls)
        if redis:
            observe = partial(metrics.observe, "redis")
            await stack.enter_async_context(
                serving_redis(
                    upstream.connection, redis_sockets, required, tls, observe, most_redis
                )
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


def _connection_limits(settings: Settings, http: Place | None, redis: Place | None) -> list[int]:
    """For HTTP and Redis. If files are short, each gets the same part of what it would like."""
    wanted = limits.HTTP_CONNECTIONS if http else 0, limits.REDIS_LINKS if redis else 0
    reserved = limits.GATEWAY_RESERVED_FILES + 3 * len(settings.cluster.epoch.members)
    allowed = sockets.allowance(sum(wanted), limits.LEAST_CONNECTIONS, reserved)
    if allowed < sum(wanted):
        _log.warning(
            "the limit on open files leaves room for %d connections, not %d", allowed, sum(wanted)
        )
    return [each * allowed // max(1, sum(wanted)) for each in wanted]
