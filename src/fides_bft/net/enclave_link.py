"""The host's end of one connection to its enclave: a child process, or a service."""

import re
import socket
import subprocess
import sys
from pathlib import Path
from typing import TypeVar

from fides_bft import limits
from fides_bft.base import codec, crypto, framing
from fides_bft.base.signals import signals_held
from fides_bft.enclave.calls import (
    Claim,
    Greeting,
    Identity,
    Question,
    Refusal,
    Response,
)
from fides_bft.errors import ConfigError, EnclaveLost, EnclaveRefused, ProtocolError

R = TypeVar("R", bound=Response)

_RESPONSES: "codec.Decoder[Response]" = codec.Decoder(Response)
_SERVICE = re.compile(r"unix:(.+)|tcp:([0-9]{1,5})|vsock:([0-9]{1,9}):([0-9]{1,9})")


def service_address(text: str, home: Path) -> tuple[int, str | tuple[str | int, int]]:
    """Only transports within one machine, since the link is authenticated but not encrypted."""
    match = _SERVICE.fullmatch(text)
    if not match or int(match[2] or 1) not in range(1, 65536):
        raise ConfigError(f"{text!r} is no enclave: write unix:PATH, tcp:PORT or vsock:CID:PORT")
    if match[1]:
        return socket.AF_UNIX, str(home / match[1])
    if match[2]:
        return socket.AF_INET, ("127.0.0.1", int(match[2]))
    return socket.AF_VSOCK, (int(match[3]), int(match[4]))


class EnclaveLink:
    def __init__(self, home: Path, service: str | None) -> None:
        """With no service, start a software enclave. Call `claim` next."""
        self._name = f"the enclave at {service}" if service else "the enclave"
        self._reader = framing.FrameReader(limits.ENCLAVE_FRAME_BYTES)
        self._child: subprocess.Popen[bytes] | None = None
        if service is None:
            self._socket, theirs = socket.socketpair()
            command = [sys.executable, "-P", "-m", "fides_bft.enclave", "software"]
            with theirs, signals_held():
                self._child = subprocess.Popen(
                    [*command, str(home / "enclave"), "-"], stdin=theirs.fileno()
                )
            self._socket.settimeout(limits.ENCLAVE_S)
            return
        family, address = service_address(service, home)
        self._socket = socket.socket(family)
        self._socket.settimeout(limits.ENCLAVE_S)
        try:
            self._socket.connect(address)
        except OSError as error:
            self._socket.close()
            cause = error.strerror.lower() if error.strerror else error
            raise EnclaveLost(f"cannot reach {self._name}: {cause}. Start it") from None

    def claim(self, owner: crypto.Signer, sealed: bool) -> Identity:
        signature = owner.sign(self.ask(None, Greeting).statement(sealed))
        return self.ask(Claim(owner.key, sealed, signature), Identity)

    def ask(self, question: Question | Claim | None, kind: type[R]) -> R:
        try:
            if question is not None:
                self._socket.sendall(framing.frame(question))
            while (body := self._reader.next()) is None:
                if not (data := self._socket.recv(64 * limits.KIB)):
                    raise ConnectionError
                self._reader.feed(data)
            response = codec.decode(_RESPONSES, body)
        except OSError:
            raise EnclaveLost(f"{self._name} ended or stopped answering") from None
        except ProtocolError as error:
            raise EnclaveLost(f"{self._name} is not a Fides enclave: {error}") from None
        if not isinstance(response, kind):
            reason = response.reason if isinstance(response, Refusal) else "an unexpected answer"
            raise EnclaveRefused(f"{self._name} refused: {codec.printable(reason)}")
        return response

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
        if child := self._child:
            try:
                child.wait(limits.SHUTDOWN_S / 4)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
