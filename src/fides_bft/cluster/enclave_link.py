"""The host's end of an enclave process."""

import socket
import subprocess
import sys
from pathlib import Path
from typing import Literal, TypeVar

from fides_bft import codec, framing, limits
from fides_bft.cluster.local import signals_held
from fides_bft.enclave.calls import Answer, Call, Question, Refusal, Response
from fides_bft.errors import EnclaveRefused, Halt

R = TypeVar("R", bound=Response)

_RESPONSES: "codec.Decoder[Response]" = codec.Decoder(Response)


class EnclaveLink:
    def __init__(self, mode: Literal["found", "serve"], folder: Path) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs, signals_held():
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "fides_bft.enclave", mode, str(folder)],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
            )
        self._socket.settimeout(limits.ENCLAVE_S)
        self._reader = framing.FrameReader(limits.FRAME_BYTES)

    def fileno(self) -> int:
        return self._socket.fileno()

    def call(self, call: Call) -> Answer:
        return self.ask(call, Answer)

    def ask(self, question: Question | None, kind: type[R]) -> R:
        """With no question, read what the enclave says on starting."""
        try:
            if question is not None:
                self._socket.sendall(framing.frame(question))
            while (body := self._reader.next()) is None:
                if not (data := self._socket.recv(64 * limits.KIB)):
                    raise ConnectionError
                self._reader.feed(data)
        except OSError:
            raise Halt("the enclave ended or stopped answering: restart this replica") from None
        response = codec.decode(_RESPONSES, body)
        if not isinstance(response, kind):
            reason = response.reason if isinstance(response, Refusal) else "an unexpected answer"
            raise EnclaveRefused(f"the enclave refused: {reason}")
        return response

    def close(self) -> None:
        self._socket.close()
        try:
            self.process.wait(limits.SHUTDOWN_S / 4)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
