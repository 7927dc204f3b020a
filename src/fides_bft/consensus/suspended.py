"""Valid vertices that cite something which has not joined yet."""

from collections import Counter, defaultdict

from fides_bft import limits
from fides_bft.consensus.vertex import Place, Vertex


class WaitingRoom:
    """Bounded for each author. Nobody can forge a vertex, so nobody can use up another's room. An
    author can fill its own, so what a peer serves may overflow into a spare room of that peer's.

    A full room keeps its lowest rounds, which are nearest to joining. The rest are fetched again.
    Vertices from our own log are outside the bounds, since no peer need still have them. They all
    joined once, so each waits at most until the horizon passes what it lacks.
    """

    def __init__(self) -> None:
        self._held: dict[Place, tuple[Vertex, bytes]] = {}
        self._rooms: defaultdict[int, set[Place]] = defaultdict(set)
        self._room_of: dict[Place, int] = {}
        self._bytes: Counter[int] = Counter()

    def __len__(self) -> int:
        return len(self._held)

    def get(self, place: Place) -> tuple[Vertex, bytes] | None:
        return self._held.get(place)

    def masks(self) -> Counter[int]:
        masks: Counter[int] = Counter()
        for round, source in self._held:
            masks[round] |= 1 << source
        return masks

    def in_order(self) -> list[tuple[Vertex, bytes]]:
        return [self._held[place] for place in sorted(self._held)]

    def keep(self, logged: Vertex, digest: bytes) -> None:
        self._held[logged.place] = logged, digest

    def hold(self, vertex: Vertex, digest: bytes, server: int | None = None) -> None:
        """`server` is the peer that we fetched it from, if we did."""
        place, room = vertex.place, vertex.stamp.source
        if server is not None and self._is_over(room, 1, vertex.payload_bytes):
            room = -1 - server  # Numbered apart from the authors.
        self._held[place], self._room_of[place] = (vertex, digest), room
        self._rooms[room].add(place)
        self._bytes[room] += vertex.payload_bytes
        while self._is_over(room):
            self.remove(self._held[max(self._rooms[room])][0])

    def remove(self, vertex: Vertex) -> None:
        del self._held[vertex.place]
        if (room := self._room_of.pop(vertex.place, None)) is not None:
            self._rooms[room].remove(vertex.place)
            self._bytes[room] -= vertex.payload_bytes

    def _is_over(self, room: int, more: int = 0, more_bytes: int = 0) -> bool:
        return (
            len(self._rooms[room]) + more > limits.WAITING_VERTICES
            or self._bytes[room] + more_bytes > limits.WAITING_BYTES
        )
