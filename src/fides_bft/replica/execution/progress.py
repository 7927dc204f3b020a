from fides_bft.base.codec import Count, Digest, Record
from fides_bft.consensus.dag import Cursor


class Progress(Record, frozen=True):
    """How far a replica has executed."""

    position: Count = 0
    digest: Digest = bytes(32)
    """Chains every commit and its results."""
    time_ms: Count = 0
    volume_bytes: Count = 0
    epoch: Count = 0
    clocks_ms: tuple[Count, ...] = ()
    """Each member's latest committed timestamp in that epoch."""
    cursor: Cursor = Cursor()
