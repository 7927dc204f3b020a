"""The enclave's process: `python -m fides_bft.enclave (found | serve) FOLDER`.

It answers frames on its standard streams and ends when they close, so it cannot outlive its host.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from fides_bft import codec, framing, limits
from fides_bft.enclave import vault
from fides_bft.enclave.calls import Call, Deal, Found, Question, Ready, Refusal, Response
from fides_bft.enclave.core import Enclave
from fides_bft.enclave.founding import Founder
from fides_bft.errors import EnclaveRefused, FidesError

Q = TypeVar("Q", bound=Question)
R = TypeVar("R")

_QUESTIONS: "codec.Decoder[Question]" = codec.Decoder(Question)


def _read(size: int) -> bytes:
    data = sys.stdin.buffer.read(size)
    if len(data) < size:
        sys.exit(0)
    return data


def _say(response: Response) -> None:
    sys.stdout.buffer.write(framing.frame(response))
    sys.stdout.buffer.flush()


def _next(kind: type[Q], handle: Callable[[Q], R]) -> R:
    """Refuse questions until one of this kind succeeds."""
    while True:
        body = _read(framing.body_size(_read(framing.HEADER.size), limits.FRAME_BYTES))
        try:
            question = codec.decode(_QUESTIONS, body)
            if not isinstance(question, kind):
                raise EnclaveRefused(f"expected {kind.__name__}, not {type(question).__name__}")
            return handle(question)
        except FidesError as error:
            _say(Refusal(str(error)))


def _run(mode: str, folder: Path) -> None:
    if mode == "found":
        founder = Founder(os.urandom)
        _say(founder.identity)
        _say(_next(Deal, founder.deal))
        vault.seal(folder, _next(Found, founder.found))
    enclave = Enclave(vault.unseal(folder))
    _say(Ready(enclave.committee.domain, enclave.member))
    while True:
        _say(_next(Call, enclave.call))


if __name__ == "__main__":
    # A signal to the whole process group is the host's to handle: it closes our streams.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        _run(sys.argv[1], Path(sys.argv[2]))
    except (FidesError, OSError) as error:
        with contextlib.suppress(OSError):
            _say(Refusal(str(error)))
        os._exit(1)  # Skips the final flush, which fails noisily if the host is gone.
