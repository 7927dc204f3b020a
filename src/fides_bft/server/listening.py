"""Where a replica listens: for its peers and clients, and for metrics and probes."""

import asyncio
import ipaddress
import logging
import os
import socket
from collections.abc import Callable

from fides_bft import limits
from fides_bft.admin import joining
from fides_bft.base.address import Address
from fides_bft.cluster.config import CLUSTER_FILE, IDENTITY_FILE, REPLICA_FILE, ReplicaFolder
from fides_bft.errors import ConfigError
from fides_bft.net import sockets, tls
from fides_bft.net.accepting import Accepted, Listener
from fides_bft.net.link import Link


def own_address(folder: ReplicaFolder) -> Address:
    if folder.settings.listen:
        return Address.parse(folder.settings.listen)
    if address := folder.address or joining.awaited_address(folder):
        return address
    raise ConfigError(
        f"{folder.path / IDENTITY_FILE} is no member's key in epoch {folder.cluster.epoch.number}."
        " If it was removed, `fides join` asks to come back"
    )


def connection_limit(members: int) -> int:
    """How many connections this process has files for. Half as many again as clients may have
    leaves room for strangers and peers.
    """
    least = limits.LEAST_CONNECTIONS + 2 * members
    wanted = least + limits.CLIENT_LINKS * 3 // 2
    return sockets.allowance(wanted, least, limits.RESERVED_FILES + members)


async def bind(folder: ReplicaFolder, accept: Callable[[], asyncio.Protocol]) -> Listener:
    """Connections are refused until `start_serving`. From then on `accept` must make a `Link`."""

    async def serve(accepted: Accepted) -> None:
        link = accept()
        assert isinstance(link, Link)
        link.on_trust = accepted.mark_busy
        link.on_close.append(lambda _: accepted.mark_idle())  # While it waits for the other end.
        await accepted.open(link)
        await link.lost.wait()

    listen, address = folder.settings.listen, own_address(folder)
    most = connection_limit(len(folder.cluster.epoch.members))
    context = tls.listener_context(folder.identity, folder.path)
    try:
        host = address.host if listen or _is_fixed(address.host) else None
        bound = sockets.bind(sockets.resolve(host, address.port))
    except (OSError, UnicodeError) as error:
        raise _cannot_listen(address, error, REPLICA_FILE if listen else CLUSTER_FILE) from None
    return Listener(bound, serve, most, context, limits.SILENCE_S, logging.getLogger(folder.name))


def bind_metrics(folder: ReplicaFolder, given: Address | None) -> socket.socket | None:
    written = folder.settings.metrics
    if (address := given or (Address.parse(written) if written else None)) is None:
        return None
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, dualstack_ipv6=address.host == "::")
    except (OSError, TypeError, ValueError) as error:
        raise _cannot_listen(address, error, "--metrics" if given else REPLICA_FILE) from None


def _cannot_listen(address: Address, error: Exception, source: str) -> ConfigError:
    code = getattr(error, "errno", None) or 0
    cause = os.strerror(code).lower() if code > 0 else "the name does not resolve"
    return ConfigError(
        f"cannot listen on {address}: {cause}. Free that address, or change it in {source}"
    )


def _is_fixed(host: str) -> bool:
    """Any other name may resolve late or move, so its replica listens on every interface."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return True
