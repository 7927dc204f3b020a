"""A link to a test's own replica that sends exactly what it is told, right or wrong."""

import os
import socket
import ssl
import time

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec, crypto, framing, versions
from fides_bft.cluster import files
from fides_bft.cluster.config import Cluster
from fides_bft.net.handshake import PEER_SESSION
from fides_bft.replica.ports import PeerMessage
from fides_bft.wire import messages
from fides_bft.wire.messages import Challenge, Goodbye, Hello, Position
from fides_bft.wire.requests import Kind, Request
from tests.real.support import PATIENCE_S

_ANY = codec.Decoder(Challenge | Goodbye | messages.ToClient | PeerMessage)


def tls_context():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(list(versions.ALPN))
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


class Wire:
    def __init__(self, folder, key="client.key", replica=0):
        cluster = Cluster.load(folder)
        self.cluster = cluster.epoch.cluster
        self.signer = files.read_key(folder / key)
        self.session = PEER_SESSION if self.signer.key in cluster.epoch.indices else os.urandom(16)
        self.epoch = cluster.epoch.number
        self._listener = cluster.epoch.members[replica].key
        self._reader = framing.FrameReader(limits.FRAME_BYTES)
        plain = socket.create_connection(cluster.addresses[replica], PATIENCE_S)
        self.socket = tls_context().wrap_socket(plain)
        self.nonce = self.expect(Challenge).nonce

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.socket.close()

    def send(self, message):
        self.socket.sendall(framing.frame(message))

    def receive(self):
        """The next message, or None once the link has closed."""
        while (body := self._reader.next()) is None:
            if not (data := self.socket.recv(limits.MIB)):
                return None
            self._reader.feed(data)
        return _ANY.decode(body)

    def expect(self, kind):
        """The next message of this kind, past any heartbeats."""
        deadline_s = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline_s:
            message = self.receive()
            assert message is not None
            if isinstance(message, kind):
                return message
            assert not isinstance(message, Goodbye)
        raise AssertionError(f"no {kind} came")

    def refusal(self):
        """Why the replica closes the link, which it must then do."""
        reason = self.expect(Goodbye).reason
        assert self.receive() is None
        return reason

    def hello(self, listener=None, nonce=None):
        fields = self.cluster, listener or self._listener, nonce or self.nonce, self.session
        signature = self.signer.sign(crypto.digest("hello", *fields))
        return Hello(self.cluster, self.signer.key, self.session, self.epoch, signature)

    def greet(self):
        self.send(self.hello())
        self.position = self.expect(Position).position
        return self

    def request(self, commands, kind=Kind.APPLY):
        """A signed request. `commands` is a list, or bytes to stand for an encoded one."""
        encoded = commands if isinstance(commands, bytes) else codec.encode(commands)
        request = Request(self.signer.key, self.session, 1, self.position, kind, encoded, b"")
        return replace(request, signature=self.signer.sign(request.statement(self.cluster)))
