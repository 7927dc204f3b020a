"""Valid vertices that cite something which has not joined yet."""

from collections import Counter, defaultdict

from fides_bft import limits
from fides_bft.consensus.vertex import Place, Vertex


class WaitingRoom:
    """Bounded for each author. Nobody can forge a vertex, so nobody can use up another's room.

    A full room keeps its lowest rounds, which are nearest to joining. The rest are fetched again.
    Vertices from our own log are outside the bounds, since no peer need still have them. They all
    joined once, so each waits at most until the horizon passes what it lacks.
    """

    def __init__(self) -> None:
        self._held: dict[Place, tuple[Vertex, bytes]] = {}
        self._rounds: defaultdict[int, set[int]] = defaultdict(set)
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

    def hold(self, vertex: Vertex, digest: bytes) -> None:
        round, source = vertex.place
        self._held[round, source] = vertex, digest
        rounds = self._rounds[source]
        rounds.add(round)
        self._bytes[source] += vertex.payload_bytes
        while len(rounds) > limits.WAITING_VERTICES or self._bytes[source] > limits.WAITING_BYTES:
            self.remove(self._held[max(rounds), source][0])

    def remove(self, vertex: Vertex) -> None:
        round, source = vertex.place
        del self._held[round, source]
        if round in self._rounds[source]:
            self._rounds[source].remove(round)
            self._bytes[source] -= vertex.payload_bytes
