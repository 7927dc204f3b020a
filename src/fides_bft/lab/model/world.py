"""What the threads of one run share, and what is observed of them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import VertexRef
from fides_bft.errors import FidesError
from fides_bft.lab.costs import Costs
from fides_bft.lab.model.events import Loop, Network
from fides_bft.lab.points import STAGES, Ended, Point
from fides_bft.sim.cluster import SimCluster

if TYPE_CHECKING:
    from fides_bft.lab.model.client import Flight
    from fides_bft.lab.model.replica import Replica


@dataclass
class World:
    point: Point
    costs: Costs
    stage: SimCluster
    loop: Loop
    network: Network
    replicas: list["Replica"] = field(default_factory=list)
    flights: dict[bytes, "Flight"] = field(default_factory=dict)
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
