"""Checks on what one correct replica says and takes, in one of its lives.

None of these faults breaks agreement by itself. Each is the first step to a stall or a twin, and
far likelier to be seen than the last.
"""

import math
from collections import Counter

from fides_bft.base import codec
from fides_bft.consensus.messages import Fetched
from fides_bft.sim.environment import HostView
from fides_bft.sim.failures import Failure, Violation
from fides_bft.wire.checkpoints import Block, CheckpointStatus
from fides_bft.wire.requests import Reply

_WASTE_FACTOR = 3
_SPARE_ANSWERS = 3
"""A catch-up may move that many times what was missing, and a few answers from each peer besides:
it cannot know which of them is quick without asking.
"""

_HEARING_S = 1.0
_READINESS_S = 5.0
"""How long a replica gets to hear from its peers, and how far behind them it may then be ready.
It must also have caught up with what was there when it started.
"""


class ReplicaChecks:
    def __init__(self, host: HostView) -> None:
        self._host = host
        self._began_s = host.world.now_s
        self._floor: tuple[int, int] | None = None
        self._replies: Counter[tuple[int, bytes]] = Counter()
        """By epoch and request."""
        self._taken: set[object] = set()
        self._taken_bytes = self._needed_bytes = self._largest_bytes = 0
        self.last_block_s = -math.inf
        self.deleted_s = math.inf

    def reconnected(self) -> None:
        """A client's new link may have missed any answer."""
        self._replies.clear()

    def sends(self, message: object) -> None:
        if isinstance(message, CheckpointStatus) and message.floor != self._floor:
            self._floor = message.floor
            self._check_floor(*message.floor)

    def replies(self, reply: Reply) -> None:
        """Each epoch's members answer anew. In one epoch a request may be answered once for each
        time that it was sent, and once for each hostile member that proposes it again.
        """
        cluster, node = self._host.cluster, self._host.node
        sent_s = cluster.oracle.sent_s.get(reply.request, [])
        if sent_s and sent_s[0] > self.deleted_s:  # An earlier one may have been synced in time.
            raise self._violation(Failure.LOST_STORAGE, "answers although its data is deleted")
        key = node.progress.epoch if node else 0, reply.request
        times = self._replies[key] = self._replies[key] + 1
        if times > len(sent_s) + cluster.scenario.hostile:
            raise self._violation(Failure.REPEATED_REPLY, f"answered one request {times} times")

    def is_sent(self, sender: HostView, message: object) -> None:
        if isinstance(message, Block):
            self.last_block_s = self._host.world.now_s
        if not sender.is_correct or self._host.world.now_s < self._host.cluster.healed_s:
            return
        if isinstance(message, Block):
            self._take({(message.snapshot, message.index): message})
        elif isinstance(message, Fetched):
            self._take({(vertex.epoch, vertex.ref): vertex for vertex in message.vertices})

    def check_readiness(self) -> None:
        """Call only while it can reach every other correct replica."""
        host, now_s = self._host, self._host.world.now_s
        if now_s < max(self._began_s, host.cluster.healed_s) + _HEARING_S or host.node is None:
            return
        progress = host.node.progress
        then = host.cluster.oracle.progress_at(max(now_s - _READINESS_S, self._began_s))
        lag = then.cursor.anchor - (progress.cursor.anchor if progress.epoch == then.epoch else 0)
        is_far = progress.epoch <= then.epoch and lag > host.trusted_epoch.charter.horizon_rounds
        if is_far and host.node.unready_reason(now_s) is None:
            raise self._violation(
                Failure.FALSE_READINESS,
                f"is ready at commit {progress.position}, long after {then.position} was made",
            )

    def check_amnesia_recovery(self) -> None:
        """After each step, since a vertex that comes later may put it right by luck."""
        host = self._host
        if not (host.cluster.scenario.faults and host.node and (driver := host.node.driver)):
            return
        amnesia, signed = driver.consensus.amnesia, driver.consensus.amnesia.signed
        truly = host.cluster.oracle.last_signed(driver.epoch.number, driver.consensus.me)
        if amnesia.finished and signed is not None and signed < truly:
            raise self._violation(
                Failure.TWIN, f"would go on from round {signed}, having signed {truly}"
            )

    def _check_floor(self, epoch: int, floor: int) -> None:
        """Every round up to an anchor has vertices, so a log that starts at `floor` holds some."""
        host = self._host
        driver = host.node and host.node.driver
        if not driver or driver.epoch.number != epoch or "bit-flip" in host.cluster.scenario.faults:
            return
        rounds = range(floor + 1, driver.consensus.dag.floor + 1)
        if gone := [round for round in rounds if not driver.dag_store.sources(round)]:
            raise self._violation(
                Failure.FALSE_FLOOR, f"offers the rounds after {floor}, and lacks {gone[0]}"
            )

    def _take(self, answer: dict[object, object]) -> None:
        sizes = {name: len(codec.encode(part)) for name, part in answer.items()}
        self._taken_bytes += sum(sizes.values())
        self._needed_bytes += sum(sizes[name] for name in sizes.keys() - self._taken)
        self._largest_bytes = max(self._largest_bytes, sum(sizes.values()))
        self._taken.update(sizes)
        spare_bytes = _SPARE_ANSWERS * (len(self._host.cluster.hosts) - 1) * self._largest_bytes
        if self._taken_bytes > _WASTE_FACTOR * self._needed_bytes + spare_bytes:
            raise self._violation(
                Failure.WASTE, f"was sent {self._taken_bytes} bytes for {self._needed_bytes}"
            )

    def _violation(self, kind: Failure, what: str) -> Violation:
        return Violation(kind, f"replica {self._host.index} {what}")
