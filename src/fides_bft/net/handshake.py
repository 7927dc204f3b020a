"""Who is at each end of a link.

TLS 1.3 proves the listener: its certificate must hold the key that `cluster.toml` lists, and no
authority is consulted. Inside that channel the dialler signs a fresh challenge together with the
listener's key, so its answer is useless on any other link. Doing this above TLS lets a listener
tell a stranger why it is refused.
"""

import asyncio
import os
import random
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from fides_bft import limits
from fides_bft.base import crypto, versions
from fides_bft.base.address import Address
from fides_bft.errors import ProtocolError
from fides_bft.membership.chain import Epochs
from fides_bft.net.link import CROWDED, REFUSED, Link
from fides_bft.wire import messages
from fides_bft.wire.messages import Challenge, Hello, Position

PEER_SESSION = bytes(16)

_RANDOM = random.SystemRandom()  # Forked workers would share any other's state.


@dataclass(frozen=True)
class Credentials:
    cluster: bytes
    signer: crypto.Signer
    session: bytes = PEER_SESSION


def _statement(cluster: bytes, listener: bytes, challenge: bytes, session: bytes) -> bytes:
    return crypto.digest("hello", cluster, listener, challenge, session)


def challenge(link: Link, own: Credentials, admit: Callable[[Link, Hello], None]) -> None:
    """The listener's side. `admit` gets a proven hello, and sends `Position` or refuses."""
    nonce = os.urandom(32)

    def on_hello(hello: Hello) -> None:
        if hello.cluster != own.cluster:
            raise ProtocolError("this replica belongs to another cluster")
        statement = _statement(own.cluster, own.signer.key, nonce, hello.session)
        if not crypto.verify(hello.key, statement, hello.signature):
            raise ProtocolError("the hello's signature is wrong")
        admit(link, hello)

    link.expect(messages.HELLO, on_hello)
    link.send(Challenge(nonce))


@cache
def dialler_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_alpn_protocols(list(versions.ALPN))
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE  # `_holds` checks the key itself.
    return context


def _holds(link: Link, key: bytes) -> bool:
    from cryptography import x509  # Slow to import, so not before it is needed.
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    certificate = link.transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
    try:
        shown = x509.load_der_x509_certificate(certificate or b"").public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return False
    return isinstance(shown, Ed25519PublicKey) and shown.public_bytes_raw() == key


@dataclass(frozen=True)
class Dialler:
    """Keeps a link to one replica, redialling with capped backoff."""

    address: Address
    key: bytes
    own: Credentials
    known_epoch: Callable[[], int]
    on_up: Callable[[Link, Position], None]
    """Must route the link's messages with `Link.expect`."""
    on_down: Callable[[str], None]
    """Hears why a link closed, or an attempt failed."""
    on_epochs: Callable[[Epochs], None]

    async def run(self) -> None:
        pause_s = limits.REDIAL_S
        loop = asyncio.get_running_loop()
        while True:
            began_s = loop.time()
            self.on_down(reason := await self._connect())
            if loop.time() - began_s > limits.SILENCE_S:
                pause_s = limits.REDIAL_S
            # At random, so that those who lost their links together do not return together.
            if reason.startswith(REFUSED + CROWDED):
                await asyncio.sleep(limits.EVICTED_S * _RANDOM.uniform(1, 2))
            else:
                await asyncio.sleep(pause_s * _RANDOM.uniform(0.5, 1))
            pause_s = min(2 * pause_s, limits.REDIAL_MAX_S)

    async def _connect(self) -> str:
        """Dial, and wait for the link to close."""
        closed = asyncio.Event()

        def on_open(link: Link) -> None:
            link.on_close.append(lambda _: closed.set())
            link.expect(messages.TO_DIALLER, lambda message: on_message(link, message))
            if not _holds(link, self.key):
                link.close(f"{self.address} does not hold the key that cluster.toml lists")
            link.allow_full_frames()

        def on_message(link: Link, message: Challenge | Epochs | Position) -> None:
            if isinstance(message, Challenge):
                own = self.own
                statement = _statement(own.cluster, self.key, message.nonce, own.session)
                known, signature = self.known_epoch(), own.signer.sign(statement)
                link.send(Hello(own.cluster, own.signer.key, own.session, known, signature))
            elif isinstance(message, Epochs):
                self.on_epochs(message)
            else:
                link.trust()
                self.on_up(link, message)

        try:
            async with asyncio.timeout(limits.SILENCE_S):
                # The name is resolved afresh each time, so it may appear late or move.
                _, link = await asyncio.get_running_loop().create_connection(
                    lambda: Link(on_open), *self.address, ssl=dialler_context(), server_hostname=""
                )
        except (OSError, UnicodeError) as error:
            return f"cannot reach {self.address}: {_describe(error)}"
        try:
            await closed.wait()
        finally:
            link.close("closed by us")
            link.transport.abort()
        return link.closed or ""


async def reaches(address: Address, key: bytes, own: Credentials) -> bool:
    """Whether the replica with this key answers there, if only to refuse us."""
    outcome: asyncio.Future[bool] = asyncio.get_running_loop().create_future()

    def settle(is_there: bool) -> None:
        if not outcome.done():
            outcome.set_result(is_there)

    dialler = Dialler(
        address,
        key,
        Credentials(own.cluster, own.signer, os.urandom(16)),
        known_epoch=lambda: 2**62,
        on_up=lambda *_: settle(True),
        on_down=lambda reason: settle(reason.startswith(REFUSED)),
        on_epochs=lambda _: None,
    )
    task = asyncio.create_task(dialler.run())
    try:
        return await outcome  # An attempt ends by itself, one way or the other.
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def _describe(error: OSError | UnicodeError) -> str:
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the name does not resolve"
    if isinstance(error, ssl.SSLError):
        return "it does not speak TLS 1.3"
    return os.strerror(error.errno).lower() if error.errno else "no answer"
