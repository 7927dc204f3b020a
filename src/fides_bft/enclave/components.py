"""The paper's three trusted components, for one epoch: round certifier, counter and coin.

A cluster may do without any of them. The coin needs the certifier's check even so.
"""

from collections.abc import Sequence

from blake3 import blake3
from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.enclave.calls import SignVertex
from fides_bft.enclave.committee import COIN_DEPTH, Committee, VertexHeader, unsigned_header
from fides_bft.errors import EnclaveRefused


class Components:
    def __init__(self, committee: Committee, signer: crypto.Signer, seed: bytes) -> None:
        self.committee = committee
        self._member = committee.enclave_keys.index(signer.key)
        self._signer = signer
        self._seed = seed
        self.last: VertexHeader | None = None

    def call(self, call: SignVertex) -> VertexHeader:
        committee, round = self.committee, call.certified + 1
        if committee.trusts("rac") or committee.trusts("rng"):
            self._certify(call.certified, call.quorum)
        coin = self.leader(call.certified - COIN_DEPTH) if committee.trusts("rng") else 0
        header = unsigned_header(
            committee, self._member, round, call.quorum, call.body_digest, coin
        )
        return (
            self._count(header)
            if committee.trusts("mc")
            else committee.signed(header, self._signer)
        )

    def leader(self, round: int) -> int:
        """RNG: the same in every enclave. It leaves only in a header, so after a certificate."""
        draw = blake3(crypto.digest("coin", self.committee.domain, round), key=self._seed)
        return int.from_bytes(draw.digest(), "big") % self.committee.size

    def _certify(self, round: int, quorum: Sequence[VertexHeader]) -> None:
        """RAC: check that a quorum of distinct members have each signed a vertex of `round`."""
        committee, before = self.committee, -1
        if round > 0 and len(quorum) < committee.quorum:
            raise EnclaveRefused(f"short quorum: {len(quorum)} of {committee.quorum}")
        for header in quorum:
            if header.round != round:
                raise EnclaveRefused(f"a vertex of round {header.round} in a quorum of {round}")
            if header.source <= before:
                raise EnclaveRefused(f"member {header.source} is repeated or out of order")
            if header != self.last and not committee.is_authentic(header, committee.digest(header)):
                raise EnclaveRefused(f"forged vertex of member {header.source}")
            before = header.source

    def _count(self, header: VertexHeader) -> VertexHeader:
        """MC: the counter is the round. It may skip ahead, and repeats only its last answer."""
        last = self.last
        if last is not None and header.round <= last.round:
            if replace(header, signature=last.signature) == last:
                return last
            raise EnclaveRefused(f"a second vertex: the counter has reached round {last.round}")
        self.last = self.committee.signed(header, self._signer)
        return self.last
