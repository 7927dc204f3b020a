"""Watches everything that correct replicas and clients do, and objects at once."""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Callable

from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Vertex
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.world import World

START_MS = 1_800_000_000_000
"""The true time at which every simulation starts."""


class Oracle:
    def __init__(self, world: World, genesis: Epoch) -> None:
        self._world = world
        self.epochs = [genesis]
        self.epoch_checks: list[Callable[[Epoch, Epoch], None]] = []
        """Each is shown every new epoch, after the one before it."""
        self._welcome = set(genesis.parties)
        self.history: dict[int, Progress] = {}
        self.fragile: set[int] = set()
        """Replicas that may lose their data, and with it commits that no other has made."""
        self._witnessed = 0
        self.acknowledged: dict[int, bytes] = {}
        """Commands by the place in the ledger that their client was told."""
        self.known_length = 0
        """The ledger has been seen this long, so no later call may see it shorter."""
        self.submitted: set[bytes] = set()
        self.sent_s: defaultdict[bytes, list[float]] = defaultdict(list)
        """When each request was sent by its client."""
        self._timeline = [(0.0, Progress())]
        self._last_signed: dict[tuple[int, int], int] = {}
        self.delays_s: list[float] = []
        self._created_s: dict[tuple[int, int, int], float] = {}
        self._published: dict[tuple[int, int, int], bytes] = {}

    @property
    def latest(self) -> Epoch:
        return self.epochs[-1]

    def approved(self, change: ConfigChange) -> None:
        """By the correct members' operators."""
        self._welcome |= {party.key for party in change.add} | {c.key for c in change.add_clients}

    def learnt(self, replica: int, epoch: Epoch) -> None:
        if epoch.number == len(self.epochs):
            self.epochs.append(epoch)
            self._world.marks[
                "recovery" if epoch.opening and epoch.opening.resumed else "epoch change"
            ] += 1
            self._close_at(epoch.opening.position if epoch.opening else 0)
            for check in self.epoch_checks:
                check(self.epochs[-2], epoch)
        if self.epochs[epoch.number] != epoch:
            raise Violation(
                Failure.DISAGREEMENT, f"replica {replica} disagrees on epoch {epoch.number}"
            )
        if not epoch.parties.keys() <= self._welcome:
            raise Violation(
                Failure.BREACH,
                f"epoch {epoch.number} lists someone whom no correct member approved",
            )

    def _close_at(self, position: int) -> None:
        if self._witnessed > position:
            raise Violation(
                Failure.DISAGREEMENT,
                f"an epoch closed at commit {position}, after {self._witnessed} was made",
            )
        for lost in [later for later in self.history if later > position]:
            del self.history[lost]

    def sent(self, vertex: Vertex, receiver: bytes) -> None:
        """By a correct replica."""
        if not any(receiver in epoch.indices for epoch in self.epochs[vertex.epoch :]):
            raise Violation(
                Failure.BREACH, f"a vertex of epoch {vertex.epoch} went to a former member"
            )

    def created(self, vertex: Vertex) -> None:
        self._created_s.setdefault((vertex.epoch, *vertex.ref), self._world.now_s)

    def published(self, name: tuple[int, int, int], digest: bytes) -> None:
        """A vertex that any replica would accept, by its epoch, round and source."""
        if self._published.setdefault(name, digest) != digest:
            raise Violation(
                Failure.TWIN, f"two vertices were signed for (epoch, round, source) {name}"
            )

        signer = name[0], name[2]
        self._last_signed[signer] = max(name[1], self.last_signed(*signer))

    def last_signed(self, epoch: int, source: int) -> int:
        return self._last_signed.get((epoch, source), 0)

    def progress_at(self, time_s: float) -> Progress:
        """The furthest that a replica with a sound disk had come by then."""
        return self._timeline[max(0, bisect(self._timeline, time_s, key=lambda t: t[0]) - 1)][1]

    def forget_vertices(self, member: bytes, after_round: int) -> None:
        """These were lost on every machine, so signing their rounds again can harm nobody."""
        own = self.latest.number, self.latest.indices.get(member, -1)
        self._last_signed[own] = min(after_round, self.last_signed(*own))
        for name in [n for n in self._published if (n[0], n[2]) == own and n[1] > after_round]:
            del self._published[name]

    def committed(self, replica: int, commit: Commit, progress: Progress) -> None:
        if self.history.setdefault(progress.position, progress) != progress:
            raise Violation(
                Failure.DISAGREEMENT, f"replica {replica} disagrees at commit {progress.position}"
            )
        if replica not in self.fragile and progress.position > self._witnessed:
            self._witnessed = progress.position
            self._timeline.append((self._world.now_s, progress))
        earliest_ms = self.history.get(progress.position - 1, Progress()).time_ms
        if not earliest_ms <= progress.time_ms <= START_MS + 1000 * self._world.now_s:
            raise Violation(
                Failure.BREACH, f"the time at commit {progress.position} is {progress.time_ms}"
            )
        if progress.time_ms < START_MS and any(vertex.body.payload for vertex in commit.vertices):
            self._world.marks["request dated 1970"] += 1
        self._world.marks["direct commit" if commit.direct else "indirect commit"] += 1
        for vertex in commit.vertices:
            if (created_s := self._created_s.get((vertex.epoch, *vertex.ref))) is not None:
                self.delays_s.append(self._world.now_s - created_s)

    def answered(self, command: bytes | None, result: bytes, known_at_start: int) -> None:
        """A write's result is its place in the ledger. A query, None, gets the ledger's length."""
        if not result.isdigit() or int(result) < known_at_start + (command is not None):
            raise Violation(
                Failure.WRONG_ANSWER,
                f"a client got {result!r} after another had seen {known_at_start}",
            )
        self.known_length = max(self.known_length, int(result))
        if command is not None and self.acknowledged.setdefault(int(result), command) != command:
            raise Violation(
                Failure.LOST_WRITE, f"two commands were acknowledged in place {int(result)}"
            )

    def check_ledger(self, replica: int, entries: list[bytes]) -> None:
        for command, times in Counter(entries).items():
            if times > 1 or command not in self.submitted:
                raise Violation(
                    Failure.WRONG_ANSWER, f"replica {replica} applied {command!r}, {times} times"
                )
        for ref, command in self.acknowledged.items():
            if entries[ref - 1 : ref] != [command]:
                raise Violation(
                    Failure.LOST_WRITE, f"replica {replica} lost the acknowledged {command!r}"
                )
