"""One replica's view of the DAG.

A vertex joins only after all that it cites, so the view is closed under edges down to its floor.
Sets of vertices within a round are integer masks over their sources.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from fides_bft.base.codec import Count, Record, bits, unpack_mask
from fides_bft.consensus.vertex import Vertex, VertexRef
from fides_bft.enclave.committee import Committee, VertexHeader, parents_digest

Masks = dict[int, int]
"""A set of vertices: a mask of sources for each round."""


class Cursor(Record, frozen=True):
    """How far ordering has got. It is a function of the commits, so all replicas share it."""

    anchor: Count = 0
    """The round of the last anchor."""
    committed: bytes = b""
    """Bit (anchor - round) * n + source is set for each committed vertex within the horizon."""
    reputation: tuple[Count, ...] = ()
    """Whatever the commit rule remembers about the members."""


@dataclass(slots=True)
class Joined:
    header: VertexHeader
    digest: bytes
    parents: int
    uncommitted: Vertex | None
    """The whole vertex. Once it is committed, only the log keeps its body."""


class Dag:
    def __init__(self, committee: Committee, horizon: int, cursor: Cursor) -> None:
        self.committee = committee
        self.horizon = horizon
        self.cursor = cursor
        self.floor = max(0, cursor.anchor - horizon)
        """Rounds up to here can no longer be ordered, and are forgotten."""
        self.top = 0
        self.quorum_round = 0
        """The highest round that holds a quorum."""
        self.uncommitted: Masks = {}
        self._vertices: dict[VertexRef, Joined] = {}
        self._masks: Masks = {}
        self._loaded: set[VertexRef] = set()

    def __getitem__(self, ref: VertexRef) -> Joined:
        return self._vertices[ref]

    def get(self, ref: VertexRef) -> Joined | None:
        return self._vertices.get(ref)

    def mask(self, round: int) -> int:
        return self._masks.get(round, 0)

    def any_of(self, round: int) -> VertexHeader | None:
        mask = self._masks.get(round)
        return self._vertices[round, mask.bit_length() - 1].header if mask else None

    def lacks(self, round: int, mask: int) -> bool:
        return round > self.floor and mask & ~self._masks.get(round, 0) != 0

    @property
    def has_uncommitted_payload(self) -> bool:
        return bool(self._loaded)

    def has_all_cited_by(self, vertex: Vertex) -> bool:
        return not self.lacks(
            vertex.header.round - 1, unpack_mask(vertex.header.parents)
        ) and not any(self.lacks(round, 1 << source) for round, source in vertex.body.weak_edges)

    def has_the_parents_named_in(self, vertex: Vertex) -> bool:
        """With a trusted certifier, false only if two vertices were signed for one place."""
        header = vertex.header
        if header.round - 1 <= self.floor:
            return True
        sources = bits(unpack_mask(header.parents))
        digests = tuple(self._vertices[header.round - 1, source].digest for source in sources)
        if self.committee.trusts("rac"):
            return header.parents_digest == parents_digest(digests)
        return vertex.body.parents == digests

    def add(self, vertex: Vertex, digest: bytes) -> None:
        round, source = ref = vertex.ref
        joined = Joined(vertex.header, digest, unpack_mask(vertex.header.parents), None)
        self._vertices[ref] = joined
        mask = self._masks[round] = self.mask(round) | 1 << source
        self.top = max(self.top, round)
        if mask.bit_count() >= self.committee.quorum:
            self.quorum_round = max(self.quorum_round, round)
        if not self._is_committed(ref):
            joined.uncommitted = vertex
            self.uncommitted[round] = self.uncommitted.get(round, 0) | 1 << source
            if vertex.body.payload:
                self._loaded.add(ref)

    def advance(self, cursor: Cursor) -> list[Vertex]:
        """Move on to a later cursor. Returns the vertices that pass the horizon uncommitted."""
        self.cursor = cursor
        floor = max(0, cursor.anchor - self.horizon)
        missed = []
        for vertex in list(self.vertices(self.uncommitted)):
            round, source = ref = vertex.ref
            if round <= floor:
                missed.append(vertex)
            elif not self._is_committed(ref):
                continue
            self._vertices[ref].uncommitted = None
            self._loaded.discard(ref)
            self.uncommitted[round] &= ~(1 << source)
            if not self.uncommitted[round]:
                del self.uncommitted[round]
        for round in range(self.floor + 1, min(floor, self.top) + 1):
            for source in bits(self._masks.pop(round, 0)):
                del self._vertices[round, source]
        self.floor = floor
        return missed

    def vertices(self, uncommitted: Masks) -> Iterator[Vertex]:
        """These uncommitted vertices, in (round, source) order."""
        for round in sorted(uncommitted):
            for source in bits(uncommitted[round]):
                if vertex := self._vertices[round, source].uncommitted:
                    yield vertex

    def history(self, start: Masks, above: int, found: Masks | None = None) -> Masks:
        """The uncommitted vertices that `start` reaches by any edges, in rounds past `above`.

        Given `found`, an earlier result, it extends that.
        """
        found = {} if found is None else found
        frontier = dict(start)
        while frontier and (round := max(frontier)) > above:
            new = frontier.pop(round) & self.uncommitted.get(round, 0) & ~found.get(round, 0)
            if not new:
                continue
            found[round] = found.get(round, 0) | new
            parents = frontier.get(round - 1, 0)
            for source in bits(new):
                joined = self._vertices[round, source]
                parents |= joined.parents
                for older, author in (
                    joined.uncommitted.body.weak_edges if joined.uncommitted else ()
                ):
                    frontier[older] = frontier.get(older, 0) | 1 << author
            frontier[round - 1] = parents
        return found

    def reaching(self, ref: VertexRef, round: int) -> int:
        """The vertices of `round` that have a strong path to `ref`."""
        mask = self.mask(ref[0]) & 1 << ref[1]
        for later in range(ref[0] + 1, round + 1):
            if not mask:
                break
            mask = sum(
                1 << source
                for source in bits(self.mask(later))
                if self._vertices[later, source].parents & mask
            )
        return mask

    def _is_committed(self, ref: VertexRef) -> bool:
        depth = self.cursor.anchor - ref[0]
        if depth < 0:
            return False
        byte, bit = divmod(depth * self.committee.size + ref[1], 8)
        committed = self.cursor.committed
        return byte < len(committed) and committed[byte] >> bit & 1 == 1
