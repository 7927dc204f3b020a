"""Valid vertices that cite something which has not joined yet."""

from collections import Counter

from fides_bft import limits
from fides_bft.consensus.vertex import Place, Vertex


class WaitingRoom:
    """Bounded for each author. Nobody can forge a vertex, so nobody can use up another's room.

    Dropping a vertex costs only time: fetches come in round order, and join without waiting.
    """

    def __init__(self) -> None:
        self._held: dict[Place, tuple[Vertex, bytes]] = {}
        self._masks: Counter[int] = Counter()
        self._count: Counter[int] = Counter()
        self._bytes: Counter[int] = Counter()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def top(self) -> int:
        return max(self._masks, default=0)

    def get(self, place: Place) -> tuple[Vertex, bytes] | None:
        return self._held.get(place)

    def mask(self, round: int) -> int:
        return self._masks[round]

    def in_order(self) -> list[tuple[Vertex, bytes]]:
        return [self._held[place] for place in sorted(self._held)]

    def hold(self, vertex: Vertex, digest: bytes) -> None:
        round, source = vertex.place
        if (
            self._count[source] < limits.WAITING_VERTICES
            and self._bytes[source] < limits.WAITING_BYTES
        ):
            self._held[round, source] = vertex, digest
            self._masks[round] |= 1 << source
            self._count[source] += 1
            self._bytes[source] += vertex.payload_bytes

    def remove(self, vertex: Vertex) -> None:
        round, source = vertex.place
        del self._held[round, source]
        self._masks[round] &= ~(1 << source)
        if not self._masks[round]:
            del self._masks[round]
        self._count[source] -= 1
        self._bytes[source] -= vertex.payload_bytes
