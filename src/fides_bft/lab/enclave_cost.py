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
from fides_bft.enclave.calls import Answer, Call, Enter, Ready, Trusted
from fides_bft.enclave.committee import Stamp
from fides_bft.lab.costs import EnclaveCall
from fides_bft.net.enclave_link import EnclaveLink
from fides_bft.replica.null_enclave import Unaided

QUORUMS = 2, 3, 6, 11, 16, 21, 41, 61


def measure(scratch: Path, samples: int) -> Iterator[EnclaveCall]:
    owner, epochs = crypto.Signer(os.urandom(32)), count()
    with closing(EnclaveLink(scratch, None)) as link:
        key, unaided = link.claim(owner, sealed=False).signing_key, Unaided(owner)
        setups: list[tuple[Trusted, EnclaveLink | Unaided, bytes]] = [
            ("mc,rac,rng", link, key),
            ("mc", link, key),
            ("none", unaided, unaided.signer.key),
        ]
        for trusted, enclave, own_key in setups:
            for quorum in QUORUMS:
                peers = [crypto.Signer(os.urandom(32)) for _ in range(2 * quorum - 2)]
                keys = own_key, *(peer.key for peer in peers)
                enter = Enter(bytes(32), next(epochs), keys, (), trusted, b"")
                taken_s = sorted(_calls(enclave, enter, peers[: quorum - 1], samples))
                yield EnclaveCall(trusted, quorum, median(taken_s), taken_s[samples * 99 // 100])


def _calls(
    enclave: EnclaveLink | Unaided, enter: Enter, peers: list[crypto.Signer], samples: int
) -> Iterator[float]:
    """Round after round, so no signature is met twice. Each quorum holds the caller's own stamp."""
    enclave.ask(enter, Ready)
    committee = enter.committee()
    quorum: tuple[Stamp, ...] = ()
    for round in range(samples + 1):
        call = Call(round, quorum, os.urandom(32))
        began_s = time.perf_counter()
        own = enclave.ask(call, Answer).stamp
        if round:
            yield time.perf_counter() - began_s
        theirs = (
            committee.signed(replace(own, source=seat), peer) for seat, peer in enumerate(peers, 1)
        )
        quorum = own, *theirs
