"""The members of an epoch as the enclaves know them, and the header that an enclave signs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.base.codec import (
    Count,
    Digest,
    Index,
    Mask,
    Record,
    Signature,
    pack_mask,
    unpack_mask,
)

COIN_DEPTH = 3
"""The leader of round r stays secret until a quorum exists in round r + COIN_DEPTH."""


class VertexHeader(Record, frozen=True):
    """A vertex without its body. One signature stands for all the paper's proofs: the certifier
    saw a quorum of `parents` (RAC), the counter gave out `round` once (MC), and `coin` fell (RNG).
    """

    epoch: Count
    round: Count
    source: Index
    parents: Mask
    parents_digest: Digest
    body_digest: Digest
    coin: Index
    """The leader of the round COIN_DEPTH before the parents'. So the DAG alone settles the order,
    for a replica with no enclave too.
    """
    signature: Signature


def parents_digest(digests: Iterable[bytes]) -> bytes:
    """One digest over the parents' digests, taken in order of source."""
    return crypto.digest("parents", b"".join(digests))


@dataclass(frozen=True)
class Committee:
    cluster: bytes
    epoch: int
    enclave_keys: tuple[bytes, ...]
    seed_commitments: tuple[bytes, ...]
    trusted: str = "mc,rac,rng"
    spare_enclaves: int = 0

    def trusts(self, component: str) -> bool:
        return component in self.trusted

    @cached_property
    def size(self) -> int:
        return len(self.enclave_keys)

    @cached_property
    def quorum(self) -> int:
        return self.size // 2 + 1 if self.trusts("mc") else self.size - self.faults

    @cached_property
    def support(self) -> int:
        """This many vertices of a round share at least one with every quorum of it."""
        return self.size - self.quorum + 1

    @cached_property
    def faults(self) -> int:
        return (self.size - 1) // (2 if self.trusts("mc") else 3) - self.spare_enclaves

    @cached_property
    def domain(self) -> bytes:
        """Covered by every header, so an enclave given a false list signs nothing of use."""
        lists = self.enclave_keys, self.seed_commitments
        return crypto.digest("committee", self.cluster, self.epoch, *lists, self.trusted)

    def digest(self, header: VertexHeader) -> bytes:
        """The vertex's identity, and what its enclave signs."""
        return crypto.digest(
            "vertex",
            self.domain,
            header.round,
            header.source,
            header.parents,
            header.parents_digest,
            header.body_digest,
            header.coin,
        )

    def signed(self, header: VertexHeader, signer: crypto.Signer) -> VertexHeader:
        return replace(header, signature=signer.sign(self.digest(header)))

    def is_authentic(self, header: VertexHeader, digest: bytes) -> bool:
        parents = unpack_mask(header.parents)
        return (
            header.epoch == self.epoch
            and max(header.source, header.coin) < self.size
            and header.round >= 1
            and parents >> self.size == 0
            and (parents == 0 if header.round == 1 else parents.bit_count() >= self.quorum)
            and crypto.verify(self.enclave_keys[header.source], digest, header.signature)
        )


def unsigned_header(
    committee: Committee,
    source: int,
    round: int,
    parents: Sequence[VertexHeader],
    body_digest: bytes,
    coin: int,
) -> VertexHeader:
    mask = pack_mask(sum(1 << parent.source for parent in parents))
    digest = (
        parents_digest(map(committee.digest, parents)) if committee.trusts("rac") else bytes(32)
    )
    return VertexHeader(committee.epoch, round, source, mask, digest, body_digest, coin, b"")
