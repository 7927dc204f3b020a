"""Checkpoints: where they fall, what members sign, and the blocks that a snapshot travels in.

A snapshot is a stream cut into blocks of one size. Its digest is the end of a hash chain over
them, and each block travels with the link before it. So a receiver that starts from the last block
can check each one as it comes, with no list of hashes that could outgrow a frame.
"""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta

from fides_bft import crypto, limits
from fides_bft.codec import (
    Count,
    Digest,
    Mask,
    Message,
    Record,
    Signature,
    bits,
    pack_mask,
    unpack_mask,
)
from fides_bft.genesis import Genesis

FIRST_LINK = bytes(32)


class Checkpoint(Record, frozen=True):
    epoch: Count
    position: Count
    anchor: Count
    size_bytes: Count
    digest: Digest

    def statement(self, genesis: Genesis) -> bytes:
        return crypto.digest("checkpoint", genesis.id, self)


class Vote(Record, frozen=True):
    """A member's word that it holds this snapshot, and that it is right."""

    checkpoint: Checkpoint
    signature: Signature


class Certificate(Record, frozen=True):
    """The votes of f+1 members, one of whom is correct."""

    checkpoint: Checkpoint
    signers: Mask
    signatures: Annotated[tuple[Signature, ...], Meta(max_length=limits.MEMBERS)]

    @classmethod
    def of(cls, checkpoint: Checkpoint, signatures: Mapping[int, bytes]) -> "Certificate":
        signers = pack_mask(sum(1 << member for member in signatures))
        return cls(checkpoint, signers, tuple(signatures[m] for m in sorted(signatures)))

    def is_valid(self, genesis: Genesis) -> bool:
        signers, statement = bits(unpack_mask(self.signers)), self.checkpoint.statement(genesis)
        return (
            self.checkpoint.epoch == genesis.committee.epoch
            and len(signers) == len(self.signatures) > genesis.committee.faults
            and signers[-1] < len(genesis.members)
            and all(
                crypto.verify(genesis.members[signer].key, statement, signature)
                for signer, signature in zip(signers, self.signatures, strict=True)
            )
        )


class Holdings(Message, frozen=True):
    """What a replica can give to one that lags. It is sent now and then, so loss does no harm."""

    floor: Count
    """Its log may lack vertices up to this round."""
    votes: Annotated[tuple[Vote, ...], Meta(max_length=2 * limits.SNAPSHOTS)]
    certificate: Certificate | None
    """Its newest."""


class GetBlock(Message, frozen=True):
    snapshot: Digest
    index: Count


class Block(Message, frozen=True):
    snapshot: Digest
    index: Count
    previous: Digest
    data: bytes

    def link(self) -> bytes:
        return next_link(self.previous, self.data)


def next_link(previous: bytes, data: bytes) -> bytes:
    return crypto.digest("block", previous, data)


def block_bytes(checkpoint_bytes: int) -> int:
    return min(limits.BLOCK_BYTES, checkpoint_bytes // 4)


def block_count(checkpoint: Checkpoint, block_bytes: int) -> int:
    return -(-checkpoint.size_bytes // block_bytes)


def is_due(genesis: Genesis, before_bytes: int, after_bytes: int, snapshot_bytes: int) -> bool:
    """Whether a commit that takes the log volume from one figure to the other is a checkpoint.

    The spacing is at least twice the last snapshot, so the cost per write does not grow with the
    state. It is a power of two times the least spacing, so replicas that last saw different
    snapshots still meet at the next checkpoint of the wider spacing.
    """
    spacing_bytes = genesis.checkpoint_bytes
    while spacing_bytes < 2 * snapshot_bytes:
        spacing_bytes *= 2
    return before_bytes // spacing_bytes < after_bytes // spacing_bytes
