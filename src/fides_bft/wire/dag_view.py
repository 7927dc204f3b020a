"""The latest rounds of one replica's DAG, without payloads, for people to look at."""

from typing import Annotated, Literal

from msgspec import Meta

from fides_bft import limits
from fides_bft.base.codec import Count, Index, Mask, Message, Record, unpack_mask
from fides_bft.consensus.vertex import VertexRef

Fate = Literal["anchor", "skipped", "undecided"]


class VertexView(Record, frozen=True):
    """A vertex."""

    source: Index
    parents: Mask
    weak_edges: Annotated[tuple[VertexRef, ...], Meta(max_length=limits.DAG_VIEW_WEAK_EDGES)]
    requests: Annotated[int, Meta(ge=0, le=limits.VERTEX_REQUESTS)]
    commit: Count | None
    """The one that took it, if any has. 0 if the replica has restarted since, and has forgotten
    which it was and what the vertex carried.
    """


class Leader(Record, frozen=True):
    """Its vertex may be missing."""

    source: Index
    by_coin: bool
    fate: Fate


class Round(Record, frozen=True):
    vertices: Annotated[tuple[VertexView, ...], Meta(max_length=limits.MEMBERS)]
    leaders: Annotated[tuple[Leader, ...], Meta(max_length=limits.MEMBERS)]


class DagView(Message, frozen=True, tag="Sketch"):
    epoch: Count
    first_round: Count
    rounds: Annotated[tuple[Round, ...], Meta(max_length=limits.DAG_VIEW_ROUNDS)]

    def fits(self, size: int) -> bool:
        """Whether it names only the indices of a committee of this size, and each once a round."""
        for round in self.rounds:
            for marks in (round.vertices, round.leaders):
                if len({mark.source for mark in marks if mark.source < size}) < len(marks):
                    return False
            if any(unpack_mask(vertex.parents) >> size for vertex in round.vertices):
                return False
        return True
