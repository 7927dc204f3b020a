"""How far a replica is with its next snapshot, for a backup that waits for it.

It travels as the one block of a snapshot that cannot exist. A replica of the first release leaves
that request unanswered, where it would drop the link at a new kind of message. Nothing vouches for
the answer, so it only ever decides how long to wait.
"""

from fides_bft.base import codec
from fides_bft.base.codec import Count, Reason, Record
from fides_bft.wire.checkpoints import FIRST_LINK, Block, GetBlock

ASK = GetBlock(b"snapshot progress".ljust(32), 0)


class SnapshotProgress(Record, frozen=True):
    executed: Count
    writing: Count
    """The commit whose snapshot it is writing, or 0."""
    size_bytes: Count
    """So far."""
    failed: Count
    """The last commit whose snapshot the application failed to make, or 0."""
    failure: Reason

    def as_block(self) -> Block:
        return Block(ASK.snapshot, ASK.index, FIRST_LINK, codec.encode(self))


_DECODER = codec.Decoder(SnapshotProgress)


def progress_in(block: Block) -> SnapshotProgress | None:
    return codec.decode(_DECODER, block.data) if block.snapshot == ASK.snapshot else None
