"""An enclave on a socket. It answers one connection: the last on which its owner proved itself."""

import os
import select
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from fides_bft.base import codec, crypto, framing
from fides_bft.enclave import vault
from fides_bft.enclave.backends import Backend
from fides_bft.enclave.calls import Claim, Greeting, Question, Refusal
from fides_bft.enclave.core import Enclave
from fides_bft.errors import EnclaveRefused, FidesError
from fides_bft.limits import enclave as limits

T = TypeVar("T")

_CLAIM = codec.Decoder(Claim)
_QUESTION: "codec.Decoder[Question]" = codec.Decoder(Question)


class Service:
    def __init__(self, backend: Backend, folder: Path) -> None:
        self._backend = backend
        self._folder = folder
        self._enclave: Enclave | None = None
        self._current: tuple[socket.socket, threading.Thread] | None = None

    def serve_one(self, link: socket.socket) -> None:
        """Until the link closes."""
        with suppress(FidesError, OSError):
            greeting = _greet(link)
            if enclave := self._admit(link, greeting, _read(link, _CLAIM)):
                _answer(link, enclave)

    def serve_all(self, listener: socket.socket) -> None:
        """For ever. No caller is waited for, so strangers cannot keep the owner out."""
        callers: dict[socket.socket, tuple[Greeting, framing.FrameReader]] = {}
        while True:
            for link in select.select([listener, *callers], [], [])[0]:
                try:
                    if link is listener:
                        link = listener.accept()[0]
                        reader = framing.FrameReader(limits.ENCLAVE_CLAIM_BYTES)
                        callers[link] = _greet(link), reader
                    elif (body := _read_some(link, callers[link][1])) is not None:
                        greeting, _ = callers.pop(link)
                        if enclave := self._admit(link, greeting, codec.decode(_CLAIM, body)):
                            self._turn_to(link, enclave)
                        else:
                            link.close()
                except (FidesError, OSError):
                    if link is not listener:
                        callers.pop(link, None)
                        link.close()
            if len(callers) > limits.ENCLAVE_STRANGERS:
                del callers[oldest := next(iter(callers))]
                oldest.close()

    def _turn_to(self, link: socket.socket, enclave: Enclave) -> None:
        if self._current:
            former, thread = self._current
            with suppress(OSError):
                former.shutdown(socket.SHUT_RDWR)
            thread.join()  # Two threads at once could race on the counter.
            former.close()
        self._current = link, threading.Thread(target=_answer, args=(link, enclave), daemon=True)
        self._current[1].start()

    def _admit(self, link: socket.socket, greeting: Greeting, claim: Claim) -> Enclave | None:
        try:
            if not crypto.verify(claim.owner, greeting.statement(claim.sealed), claim.signature):
                raise EnclaveRefused("the claim's signature is wrong")
            enclave = self._enclave or Enclave(
                vault.keys_for(claim, self._folder, self._backend.sealing_key),
                os.urandom,
                self._backend.evidence,
            )
            if (enclave.identity.owner, enclave.identity.sealed) != (claim.owner, claim.sealed):
                raise EnclaveRefused("it belongs to another replica")
        except (FidesError, OSError) as error:
            with suppress(OSError):
                link.sendall(framing.frame(Refusal(str(error))))
            return None
        self._enclave = enclave
        return enclave


def _answer(link: socket.socket, enclave: Enclave) -> None:
    with suppress(FidesError, OSError):
        link.sendall(framing.frame(enclave.identity))
        while True:
            question = _read(link, _QUESTION)
            try:
                link.sendall(framing.frame(enclave.answer(question)))
            except EnclaveRefused as error:
                link.sendall(framing.frame(Refusal(str(error))))
    with suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)


def _greet(link: socket.socket) -> Greeting:
    greeting = Greeting(os.urandom(32))
    link.sendall(framing.frame(greeting))
    return greeting


def _read(link: socket.socket, decoder: "codec.Decoder[T]") -> T:
    """A host sends one frame and then waits, so nothing follows it."""
    reader = framing.FrameReader(limits.ENCLAVE_FRAME_BYTES)
    while (body := _read_some(link, reader)) is None:
        pass
    return codec.decode(decoder, body)


def _read_some(link: socket.socket, reader: framing.FrameReader) -> bytes | None:
    """A frame's body, once it is whole."""
    if not (data := link.recv(64 * limits.KIB)):
        raise ConnectionError("the link closed")
    reader.feed(data)
    return reader.next()
