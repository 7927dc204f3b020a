"""Watches everything that correct replicas and clients do, and objects at once."""

from collections import Counter

from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Place, Vertex
from fides_bft.replica.executor import Progress
from fides_bft.sim.world import World

EPOCH_MS = 1_800_000_000_000
"""The true time at which every simulation starts."""


class Violation(BaseException):
    """Not an `Exception`, so that no code under test can swallow it."""


class Oracle:
    def __init__(self, world: World) -> None:
        self._world = world
        self.history: dict[int, Progress] = {}
        self.acknowledged: dict[int, bytes] = {}
        """Commands by the place in the ledger that their client was told."""
        self.known_length = 0
        """The ledger has been seen this long, so no later call may see it shorter."""
        self.submitted: set[bytes] = set()
        self.delays_s: list[float] = []
        self._created: dict[Place, tuple[float, bytes]] = {}

    def created(self, vertex: Vertex) -> None:
        signature = vertex.stamp.signature
        if self._created.setdefault(vertex.place, (self._world.now_s, signature))[1] != signature:
            raise Violation(f"two vertices were signed for (round, source) {vertex.place}")

    def forget_vertices(self, source: int, after_round: int) -> None:
        """These were lost on every machine, so signing their rounds again can harm nobody."""
        for place in [p for p in self._created if p[1] == source and p[0] > after_round]:
            del self._created[place]

    def committed(self, replica: int, commit: Commit, progress: Progress) -> None:
        if self.history.setdefault(progress.position, progress) != progress:
            raise Violation(f"replica {replica} disagrees at commit {progress.position}")
        earliest_ms = self.history.get(progress.position - 1, Progress()).time_ms
        if not earliest_ms <= progress.time_ms <= EPOCH_MS + 1000 * self._world.now_s:
            raise Violation(f"the time at commit {progress.position} is {progress.time_ms}")
        self._world.marks["direct commit" if commit.direct else "indirect commit"] += 1
        for vertex in commit.vertices:
            if created := self._created.get(vertex.place):
                self.delays_s.append(self._world.now_s - created[0])

    def answered(self, command: bytes | None, result: bytes, known_at_start: int) -> None:
        """A write's result is its place in the ledger. A query, None, gets the ledger's length."""
        if not result.isdigit() or int(result) < known_at_start + (command is not None):
            raise Violation(f"a client got {result!r} after another had seen {known_at_start}")
        self.known_length = max(self.known_length, int(result))
        if command is not None and self.acknowledged.setdefault(int(result), command) != command:
            raise Violation(f"two commands were acknowledged in place {int(result)}")

    def check_ledger(self, replica: int, entries: list[bytes]) -> None:
        for command, times in Counter(entries).items():
            if times > 1 or command not in self.submitted:
                raise Violation(f"replica {replica} applied {command!r}, {times} times")
        for place, command in self.acknowledged.items():
            if entries[place - 1 : place] != [command]:
                raise Violation(f"replica {replica} lost the acknowledged {command!r}")
