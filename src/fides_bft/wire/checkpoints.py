"""Checkpoints: where they fall, what members sign, and the blocks that a snapshot travels in.

A snapshot is a stream cut into blocks of one size. Its digest is the end of a hash chain over
them, and each block travels with the link before it. So a receiver that starts from the last block
can check each one as it comes, with no list of hashes that could outgrow a frame.
"""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import Count, Digest, Mask, Message, Record, Signature
from fides_bft.membership.epoch import Epoch, GenesisParams

FIRST_LINK = bytes(32)


class Checkpoint(Record, frozen=True):
    epoch: Count
    position: Count
    anchor: Count
    size_bytes: Count
    digest: Digest

    def statement(self, epoch: Epoch) -> bytes:
        return crypto.digest("checkpoint", epoch.digest, self)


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
    def of(
        cls, checkpoint: Checkpoint, epoch: Epoch, signatures: Mapping[bytes, bytes]
    ) -> "Certificate":
        return cls(checkpoint, *epoch.tally(signatures))

    def signed_by(self, epoch: Epoch) -> list[bytes]:
        return epoch.signers(self.checkpoint.statement(epoch), self.signers, self.signatures)

    def is_valid(self, epoch: Epoch) -> bool:
        """`epoch` is the one that the checkpoint fell in."""
        is_its_own = self.checkpoint.epoch == epoch.number
        return is_its_own and len(self.signed_by(epoch)) > epoch.committee.faults


class CheckpointStatus(Message, frozen=True, tag="Holdings"):
    """What a replica can give to one that lags. It is sent now and then, so loss does no harm."""

    floor: tuple[Count, Count]
    """Its log may lack vertices up to this epoch and round."""
    votes: Annotated[tuple[Vote, ...], Meta(max_length=2 * limits.SNAPSHOTS)]
    certificate: Certificate | None
    """Its newest."""


class GetBlock(Message, frozen=True, tag="GetBlock"):
    snapshot: Digest
    index: Count


class Block(Message, frozen=True, tag="Block"):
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


def is_due(
    charter: GenesisParams, before_bytes: int, after_bytes: int, snapshot_bytes: int
) -> bool:
    """Whether a commit that takes the log volume from one figure to the other is a checkpoint.

    The spacing is at least twice the last snapshot, so the cost per write does not grow with the
    state. It is a power of two times the least spacing, so replicas that last saw different
    snapshots still meet at the next checkpoint of the wider spacing.
    """
    spacing_bytes = charter.checkpoint_bytes
    while spacing_bytes < 2 * snapshot_bytes:
        spacing_bytes *= 2
    return before_bytes // spacing_bytes < after_bytes // spacing_bytes
