"""What goes into our own vertices: waiting requests, and weak edges to stragglers."""

from collections import deque
from collections.abc import Callable, Sequence

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import bits
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.vertex import VertexRef

_OVERHEAD_BYTES = limits.PROPOSAL_BYTES // limits.VERTEX_REQUESTS


class Mempool:
    """Requests that wait for a vertex, oldest first."""

    def __init__(self, size_bytes: Callable[[bytes], int] = len) -> None:
        self._size_bytes = size_bytes
        self._requests: deque[bytes] = deque()
        self._missed: deque[bytes] = deque(maxlen=limits.MEMPOOL_MAX_BYTES // _OVERHEAD_BYTES)
        self.weight_bytes = 0

    def __bool__(self) -> bool:
        return bool(self._requests)

    def add(self, request: bytes) -> None:
        self._requests.append(request)
        self.weight_bytes += self._weight(request)

    def put_back(self, requests: Sequence[bytes]) -> None:
        """Queue again what missed the horizon, unless it has done so before.

        By then its client has gone to another replica, and one that is always too slow would keep
        the cluster busy for ever with requests that were committed long ago.
        """
        for request in reversed(requests):
            digest = crypto.digest("missed", request)
            if digest not in self._missed:
                self._missed.append(digest)
                self._requests.appendleft(request)
                self.weight_bytes += self._weight(request)

    def take(self) -> tuple[bytes, ...]:
        taken: list[bytes] = []
        weight_bytes = 0
        while self._requests:
            more = self._weight(self._requests[0])
            if taken and weight_bytes + more > limits.PROPOSAL_BYTES:
                break
            taken.append(self._requests.popleft())
            weight_bytes += more
        self.weight_bytes -= weight_bytes
        return tuple(taken)

    def _weight(self, request: bytes) -> int:
        """A small request weighs enough that a full proposal never holds too many."""
        return max(self._size_bytes(request), _OVERHEAD_BYTES)


def weak_edges(dag: Dag, round: int) -> tuple[VertexRef, ...]:
    """Edges to the uncommitted vertices that a vertex of `round` would not reach otherwise."""
    above = round - dag.horizon
    reached = dag.history({round - 1: dag.mask(round - 1)}, above)
    edges = []
    for older in sorted(dag.uncommitted, reverse=True):
        loose = dag.uncommitted[older] & ~reached.get(older, 0)
        if loose and above < older < round - 1:
            edges += [(older, source) for source in bits(loose)]
            dag.history({older: loose}, above, reached)
    return tuple(edges[: limits.WEAK_EDGES])
