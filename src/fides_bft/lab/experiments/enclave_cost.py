"""What one call to the enclave costs its host, by the size of the quorum that it certifies.

This is the software enclave: an ordinary Python process, reached over a socket. It is no TEE, and
says nothing of what SGX or any other hardware would add. `none` is the signature that a host makes
itself when it trusts no enclave.
"""

import os
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import count
from pathlib import Path
from statistics import median

from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.enclave.calls import Enter, Entered, SignedHeader, SignVertex, Trusted
from fides_bft.enclave.committee import VertexHeader
from fides_bft.lab.model.costs import EnclaveCall
from fides_bft.net.enclave_link import EnclaveLink
from fides_bft.replica.null_enclave import NullEnclave

QUORUMS = 2, 3, 6, 11, 16, 21, 41, 61


def measure(scratch: Path, samples: int) -> Iterator[EnclaveCall]:
    owner, epochs = crypto.Signer(os.urandom(32)), count()
    with closing(EnclaveLink(scratch, None)) as link:
        key, null_enclave = link.claim(owner, sealed=False).signing_key, NullEnclave(owner)
        setups: list[tuple[Trusted, EnclaveLink | NullEnclave, bytes]] = [
            ("mc,rac,rng", link, key),
            ("mc", link, key),
            ("none", null_enclave, null_enclave.signer.key),
        ]
        for trusted, enclave, own_key in setups:
            for quorum in QUORUMS:
                peers = [crypto.Signer(os.urandom(32)) for _ in range(2 * quorum - 2)]
                keys = own_key, *(peer.key for peer in peers)
                enter = Enter(bytes(32), next(epochs), keys, (), trusted, b"")
                taken_s = sorted(_calls(enclave, enter, peers[: quorum - 1], samples))
                yield EnclaveCall(trusted, quorum, median(taken_s), taken_s[samples * 99 // 100])


def _calls(
    enclave: EnclaveLink | NullEnclave, enter: Enter, peers: list[crypto.Signer], samples: int
) -> Iterator[float]:
    """Round after round, so no signature is met twice. Each quorum holds the caller's header."""
    enclave.ask(enter, Entered)
    committee = enter.committee()
    quorum: tuple[VertexHeader, ...] = ()
    for round in range(samples + 1):
        call = SignVertex(round, quorum, os.urandom(32))
        began_s = time.perf_counter()
        own = enclave.ask(call, SignedHeader).header
        if round:
            yield time.perf_counter() - began_s
        theirs = (
            committee.signed(replace(own, source=index), peer)
            for index, peer in enumerate(peers, 1)
        )
        quorum = own, *theirs
