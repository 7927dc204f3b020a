"""One wave of any length, put into a real DAG and before the real commit rule."""

from collections.abc import Iterator, Sequence
from itertools import count

from fides_bft.base.codec import pack_mask
from fides_bft.consensus import ordering
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.rules import Slot, Waves
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import Committee, VertexHeader

Wave = Sequence[Sequence[Sequence[int]]]
"""For each round, the parents of each of its vertices. Their sources count up from 0."""

_EMPTY = Body(0, (), ())


class _WavesOf(Waves):
    def __init__(self, rounds: int) -> None:
        self._rounds = rounds

    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        rounds = self._rounds
        for round in count(cursor.anchor + rounds if cursor.anchor else 1, rounds):
            yield Slot(round, None, (round + rounds - 1,), rounds - 1)

    def reveals_coin_in(self, round: int) -> bool:
        return round % self._rounds == 1 and round > 1


def build(wave: Wave, faults: int) -> Dag:
    """Its vertices are unsigned, but none is taken that an enclave would not sign."""
    committee = Committee(b"", 0, (b"",) * (2 * faults + 1), ())
    dag = Dag(committee, len(wave) + 1, Cursor())
    for round, vertices in enumerate(wave, 1):
        if not committee.quorum <= len(vertices) <= committee.size:
            raise ValueError(f"round {round} must hold from f+1 to 2f+1 vertices")
        for source, cited in enumerate(vertices):
            parents = sum(1 << parent for parent in set(cited))
            header = VertexHeader(0, round, source, pack_mask(parents), b"", b"", 0, b"")
            vertex = Vertex(header, _EMPTY)
            if round > 1 and parents.bit_count() < committee.quorum:
                raise ValueError(f"a vertex of round {round} cites fewer than f+1")
            if not dag.has_all_cited_by(vertex):
                raise ValueError(f"a vertex of round {round} cites one that does not exist")
            dag.add(vertex, b"")
    return dag


def commits(dag: Dag, leader: int) -> bool:
    """Whether the DAG's one wave commits, if the coin picks this leader."""
    return ordering.next_commit(dag, _WavesOf(dag.top), lambda _: leader) is not None


def committable(wave: Wave, faults: int) -> list[int]:
    dag = build(wave, faults)
    return [leader for leader in range(dag.committee.size) if commits(dag, leader)]
