"""Answering a query that a client of release 0.1.0 has sent again."""

from fides_bft import limits
from fides_bft.wire.requests import Reply


class Resends:
    """The release's client sends a slow query again as it is, through another replica, and counts
    only the answers that follow. So each member may have a recent query answered once more.
    """

    def __init__(self) -> None:
        self._proposers: dict[bytes, int] = {}
        """A mask for each query, oldest first."""
        self._position = self._resent_bytes = 0

    def receive(self, reply: Reply, proposer: int, is_repeat: bool) -> bool:
        """Call for each query that is ordered. Returns whether it is a repeat to be answered."""
        if not is_repeat:
            self._proposers[reply.request] = 1 << proposer
            if len(self._proposers) > limits.RESENT_QUERIES:
                del self._proposers[next(iter(self._proposers))]
        if self._proposers.get(reply.request, -1) >> proposer & 1:
            return False
        self._proposers[reply.request] |= 1 << proposer
        before_bytes = self._resent_bytes if reply.position == self._position else 0
        self._position, self._resent_bytes = reply.position, before_bytes + len(reply.outcome)
        return before_bytes < limits.RESULT_BYTES
