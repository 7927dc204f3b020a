"""Where a replica listens: for its peers and clients, and for metrics and probes."""

import asyncio
import ipaddress
import os
import socket
from collections.abc import Callable

from fides_bft import limits
from fides_bft.admin import joining
from fides_bft.base.address import Address
from fides_bft.cluster.config import CLUSTER_FILE, IDENTITY_FILE, REPLICA_FILE, ReplicaFolder
from fides_bft.errors import ConfigError
from fides_bft.net import tls


def own_address(folder: ReplicaFolder) -> Address:
    if folder.settings.listen:
        return Address.parse(folder.settings.listen)
    if address := folder.address or joining.awaited_address(folder):
        return address
    raise ConfigError(
        f"{folder.path / IDENTITY_FILE} is no member's key in epoch {folder.cluster.epoch.number}."
        " If it was removed, `fides join` asks to come back"
    )


async def bind(folder: ReplicaFolder, accept: Callable[[], asyncio.Protocol]) -> asyncio.Server:
    listen, address = folder.settings.listen, own_address(folder)
    context = tls.listener_context(folder.identity, folder.path)
    try:
        return await asyncio.get_running_loop().create_server(
            accept,
            address.host if listen or _is_fixed(address.host) else None,
            address.port,
            ssl=context,
            ssl_handshake_timeout=limits.SILENCE_S,
            start_serving=False,
        )
    except OSError as error:
        raise _cannot_listen(address, error, REPLICA_FILE if listen else CLUSTER_FILE) from None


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
