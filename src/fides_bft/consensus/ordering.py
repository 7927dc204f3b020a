"""The next commit, as a function of a read-only DAG.

A slot is decided when support-many vertices of one round strongly reach its leader's vertex.
Every quorum of that round holds one of them, so every vertex of a later round reaches the leader
too. Whichever later slot another replica sees decided first, its walk back therefore passes
through this one, and both arrive at the same anchor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fides_bft.base.codec import pack_mask, unpack_mask
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.rules import Rule
from fides_bft.consensus.vertex import Vertex, VertexRef


@dataclass(frozen=True, slots=True)
class Commit:
    vertices: Sequence[Vertex]
    """The anchor's uncommitted history in (round, source) order, ending with the anchor."""
    cursor: Cursor
    direct: bool
    """Whether this replica saw the anchor's own slot decided. Replicas may differ on it."""


def next_commit(dag: Dag, rule: Rule, revealed_in: Callable[[int], int | None]) -> Commit | None:
    """`revealed_in` gives the member that the vertices of a round reveal, if they do yet."""
    undecided: list[VertexRef] = []
    for slot in rule.slots(dag.cursor):
        if slot.support_rounds[0] > dag.top:
            break
        leader = (
            revealed_in(slot.round + slot.coin_depth + 1) if slot.leader is None else slot.leader
        )
        if leader is None:
            break
        ref = slot.round, leader
        if any(
            dag.reaching(ref, round).bit_count() >= dag.committee.support
            for round in slot.support_rounds
        ):
            anchor = walk_back(dag, ref, undecided)
            return commit_of(dag, rule, anchor, direct=anchor == ref)
        undecided.append(ref)
    return None


def walk_back(dag: Dag, decided: VertexRef, earlier: Sequence[VertexRef]) -> VertexRef:
    """Keep each earlier leader that the last kept one strongly reaches. Returns the earliest."""
    kept = decided
    for ref in reversed(earlier):
        if dag.reaching(ref, kept[0]) >> kept[1] & 1:
            kept = ref
    return kept


def commit_of(dag: Dag, rule: Rule, anchor: VertexRef, direct: bool) -> Commit:
    round, leader = anchor
    size = dag.committee.size
    history = dag.history({round: 1 << leader}, above=round - dag.horizon)
    committed = unpack_mask(dag.cursor.committed) << (round - dag.cursor.anchor) * size
    for older, mask in history.items():
        committed |= mask << (round - older) * size
    committed &= (1 << dag.horizon * size) - 1
    vertices = list(dag.vertices(history))
    reputation = rule.reputation(dag.cursor, vertices, size)
    return Commit(vertices, Cursor(round, pack_mask(committed), reputation), direct)
