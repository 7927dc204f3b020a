"""Where the gateway listens, and what protects it there."""

import ipaddress
import os
import socket
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.cluster import files
from fides_bft.errors import ConfigError
from fides_bft.net import sockets

SECRET_VARIABLE = "FIDES_GATEWAY_SECRET"


def read_secret(path: Path | None) -> bytes | None:
    text = files.read_text(path) if path else os.environ.get(SECRET_VARIABLE)
    if text is None:
        return None
    text, source = text.strip(), path or SECRET_VARIABLE
    if not text:
        raise ConfigError(f"{source} is empty: set it to a secret, or unset it")
    if not text.isprintable() or len(text.encode()) > limits.GATEWAY_SECRET_BYTES:
        raise ConfigError(
            f"{source} must hold only the secret: one line of printable text,"
            f" of at most {limits.GATEWAY_SECRET_BYTES} bytes"
        )
    return text.encode()


def tls_context(certificate: Path, key: Path) -> ssl.SSLContext:
    def refuse_to_prompt() -> NoReturn:
        raise ConfigError(f"{key} needs a passphrase: save it without, with `openssl pkey`")

    for path in (certificate, key):
        files.read_text(path)  # OpenSSL would not say which of them it cannot read.
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, refuse_to_prompt)
    except ssl.SSLError as error:
        cause = f" ({error.reason.lower().replace('_', ' ')})" if error.reason else ""
        raise ConfigError(
            f"cannot use {certificate} with {key}{cause}: give a certificate and its key, in PEM"
        ) from None
    return context


def is_loopback(host: str) -> bool:
    """Of a numeric address. A name is not."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Place:
    """An address, resolved once, so that what is checked is what is bound."""

    option: str
    address: Address
    found: list[sockets.Resolved]

    @classmethod
    def resolve(cls, option: str, address: Address, has_secret: bool) -> "Place":
        try:
            found = sockets.resolve(*address)
        except (OSError, UnicodeError):
            raise ConfigError(f"cannot resolve {address.host}: check {option}") from None
        place = cls(option, address, found)
        if not (place.is_loopback or has_secret):
            raise ConfigError(
                f"{option} {address} is not loopback, so it needs a secret:"
                f" give --secret-file, or set {SECRET_VARIABLE}"
            )
        return place

    @property
    def is_loopback(self) -> bool:
        return all(is_loopback(where[0]) for _, where in self.found)

    @contextmanager
    def listening(self) -> Iterator[list[socket.socket]]:
        with ExitStack() as stack:
            try:
                bound = [stack.enter_context(each) for each in sockets.bind(self.found)]
                for each in bound:
                    each.listen(socket.SOMAXCONN)
            except OSError as error:
                raise ConfigError(
                    f"cannot listen on {self.address}: {os.strerror(error.errno or 0).lower()}."
                    f" Give another address with {self.option}"
                ) from None
            yield bound
