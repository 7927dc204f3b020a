"""Binding sockets, and how many a process can have."""

import errno
import resource
import socket
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import Any

from fides_bft.errors import ConfigError

Resolved = tuple[socket.AddressFamily, tuple[Any, ...]]


def resolve(host: str | None, port: int) -> list[Resolved]:
    """With no host, every interface."""
    answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    return list(dict.fromkeys((each[0], each[4]) for each in answers))


def bind(addresses: Iterable[Resolved]) -> list[socket.socket]:
    """All on one port. An address that a name has and this machine lacks is left out."""
    bound: list[socket.socket] = []
    lacking = OSError()
    with ExitStack() as stack:
        for family, (host, port, *scope) in addresses:
            try:
                one = _bind(family, (host, bound[0].getsockname()[1] if bound else port, *scope))
                bound.append(stack.enter_context(one))
            except OSError as error:
                if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    raise
                lacking = error
        if not bound:
            raise lacking
        stack.pop_all()
    return bound


def _bind(family: socket.AddressFamily, address: tuple[Any, ...]) -> socket.socket:
    with ExitStack() as stack:
        opened = stack.enter_context(socket.socket(family))
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        if family == socket.AF_INET6:
            opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
        opened.bind(address)
        stack.pop_all()
    return opened


def allowance(wanted: int, least: int, reserved: int) -> int:
    """How many connections fit beside `reserved` files, once the soft limit has been raised."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return wanted
    # macOS has no hard limit, but refuses a soft one that is very large.
    for raised in (wanted + reserved, hard):
        if raised > soft:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
                soft = raised
    if soft < reserved + least:
        raise ConfigError(
            f"this process may open only {soft} files, and needs at least {reserved + least}:"
            f" raise the limit to {reserved + wanted}, with `ulimit -n` or systemd's LimitNOFILE"
        )
    return min(wanted, soft - reserved)
