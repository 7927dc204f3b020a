"""What the threads of one run share, and what is observed of them."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from fides_bft.consensus.messages import PeerMessage
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import VertexRef
from fides_bft.errors import FidesError
from fides_bft.lab.model.costs import Costs
from fides_bft.lab.model.events import Loop, Network, Thread
from fides_bft.lab.points import STAGES, Ended, Point
from fides_bft.sim.cluster import SimCluster


class Machine(Thread, ABC):
    """A replica, as its peers and clients see it."""

    index: int
    is_correct: bool

    @abstractmethod
    def submit(self, request: bytes) -> None: ...

    @abstractmethod
    def receive(self, peer: int, message: PeerMessage, size_bytes: int) -> None: ...


@dataclass(slots=True)
class Flight:
    """Only the reply that completes f+1 is an event. The others are charged with it."""

    id: bytes
    calls: int
    end: int
    """Its client's place in the network."""
    thread: Thread
    settle: Callable[["Flight"], None]
    replies: list[tuple[float, int]] = field(default_factory=list)
    settles_s: float = math.inf

    def replied(self, index: int, arrives_s: float, faults: int) -> None:
        if arrives_s < self.settles_s:
            self.replies.append((arrives_s, index))
            if len(self.replies) > faults:
                self.replies.sort()
                del self.replies[faults + 1 :]
                self.settles_s = self.replies[-1][0]
                self.thread.post(self.settles_s, self.settle, self)


@dataclass
class World:
    point: Point
    costs: Costs
    cluster: SimCluster
    loop: Loop
    network: Network
    shortcuts: bool
    """Whether replicas share what all of them would compute alike. That changes no result, but the
    protocol's own code must be timed without it.
    """
    replicas: list[Machine] = field(default_factory=list)
    flights: dict[bytes, Flight] = field(default_factory=dict)
    sizes: dict[bytes, int] = field(default_factory=dict)
    """A request's id stands for it in vertices. These two are by that id."""
    ended: list[Ended] = field(default_factory=list)
    proposed_s: dict[VertexRef, float] = field(default_factory=dict)
    top: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    stages_s: list[float] = field(default_factory=lambda: [0.0] * len(STAGES))
    _order: list[list[bytes]] = field(default_factory=list)

    def check_commit(self, index: int, position: int, commit: Commit) -> None:
        """Every replica must commit the same vertices in the same order."""
        vertices = [vertex.header.signature for vertex in commit.vertices]
        if position == len(self._order):
            self._order.append(vertices)
        elif self._order[position] != vertices:
            raise FidesError(f"replica {index} disagrees with another on commit {position + 1}")

    def start_counting(self) -> None:
        self.counts.clear()
        self.stages_s = [0.0] * len(STAGES)
        for replica in self.replicas:
            replica.busy_s = max(0.0, replica.clock_s - self.loop.now_s)
