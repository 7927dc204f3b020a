"""Valid vertices that cite something which has not joined yet."""

from collections import Counter, defaultdict

from fides_bft import limits
from fides_bft.consensus.vertex import Vertex, VertexRef


class SuspendedVertices:
    """Bounded for each author. Nobody can forge a vertex, so nobody can use up another's room. An
    author can fill its own, so what a peer serves may overflow into a spare room of that peer's.

    A full room keeps its lowest rounds, which are nearest to joining. The rest are fetched again.
    Vertices from our own log are outside the bounds, since no peer need still have them. They all
    joined once, so each waits at most until the horizon passes what it lacks.
    """

    def __init__(self) -> None:
        self._held: dict[VertexRef, tuple[Vertex, bytes]] = {}
        self._rooms: defaultdict[int, set[VertexRef]] = defaultdict(set)
        self._room_of: dict[VertexRef, int] = {}
        self._bytes: Counter[int] = Counter()

    def __len__(self) -> int:
        return len(self._held)

    def get(self, ref: VertexRef) -> tuple[Vertex, bytes] | None:
        return self._held.get(ref)

    def masks(self) -> Counter[int]:
        masks: Counter[int] = Counter()
        for round, source in self._held:
            masks[round] |= 1 << source
        return masks

    def in_order(self) -> list[tuple[Vertex, bytes]]:
        return [self._held[ref] for ref in sorted(self._held)]

    def keep(self, logged: Vertex, digest: bytes) -> None:
        self._held[logged.ref] = logged, digest

    def hold(self, vertex: Vertex, digest: bytes, server: int | None = None) -> None:
        """`server` is the peer that we fetched it from, if we did."""
        ref, room = vertex.ref, vertex.header.source
        if server is not None and self._is_over(room, 1, vertex.payload_bytes):
            room = -1 - server  # Numbered apart from the authors.
        self._held[ref], self._room_of[ref] = (vertex, digest), room
        self._rooms[room].add(ref)
        self._bytes[room] += vertex.payload_bytes
        while self._is_over(room):
            self.remove(self._held[max(self._rooms[room])][0])

    def remove(self, vertex: Vertex) -> None:
        del self._held[vertex.ref]
        if (room := self._room_of.pop(vertex.ref, None)) is not None:
            self._rooms[room].remove(vertex.ref)
            self._bytes[room] -= vertex.payload_bytes

    def _is_over(self, room: int, more: int = 0, more_bytes: int = 0) -> bool:
        return (
            len(self._rooms[room]) + more > limits.SUSPENDED_VERTICES
            or self._bytes[room] + more_bytes > limits.SUSPENDED_BYTES
        )
