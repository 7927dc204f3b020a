"""Which epochs' replies a client counts.

Whoever holds f+1 keys of an earlier epoch can fork a member that missed its end, and that member
then answers in good faith. So a reply counts only if it was made on the client's own chain.
"""

import math

from fides_bft.membership.epoch import Epoch
from fides_bft.wire import version1
from fides_bft.wire.requests import EpochReply, Reply


class KnownEpochs:
    def __init__(self) -> None:
        self._spans: dict[bytes | None, tuple[int, float]] = {}
        """Each one's number and last commit, by its digest. Version 1 names none in its replies."""

    def add(self, latest: Epoch, oldest_in_use: int) -> None:
        end = latest.opening.position if latest.opening else 0
        self._spans = {
            digest: (number, min(last, end))
            for digest, (number, last) in self._spans.items()
            if number >= oldest_in_use
        }
        self._spans[None if version1.applies_to(latest) else latest.digest] = (
            latest.number,
            math.inf,
        )

    def admits(self, reply: Reply, signed_in: int) -> bool:
        """`signed_in` is the latest epoch that we knew on signing, so none before can order it."""
        span = self._spans.get(reply.epoch if isinstance(reply, EpochReply) else None)
        return span is not None and span[0] >= signed_in and reply.position <= span[1]
