"""Mysticeti-C (arXiv:2310.14821), after its authors' code. For research only.

The DAG is not certified, so a round takes one broadcast. Every round has two leader slots, the
authors' default, taken in turn. A vertex of the next round *votes* for a leader by citing it, and
one of the round after is a *certificate* if it cites 2f+1 votes.

- Direct commit: the slot has 2f+1 certificates.
- Direct skip: 2f+1 vertices of the next round do not vote for it.
- Indirect: take the first slot, three or more rounds on, that is not skipped. If that commits, this
  one commits if that leader reaches a certificate of it, and is skipped if not.

Slots commit in order, up to the first that is undecided. A replica leaves a round when it has that
round's leaders and 2f+1 votes for the last round's, or after a timeout.

Simplified:
- Our DAG and log hold one vertex for a round and source, where Mysticeti holds them all. Every edge
  is bound by hash, so real equivocation leaves it safe. But a replica that meets both vertices
  stops with the proof, where Mysticeti would go on.
- The authors do not wait for a peer whose connection is down. The core sees no connections, so it
  does not wait for one that has no vertex in the last few rounds.
- The timeout follows the measured delay. The fast path for owned objects is left out.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import count

from msgspec.structs import replace

from fides_bft.base.codec import bits
from fides_bft.consensus import ordering, vertex
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import ConsensusVariant
from fides_bft.consensus.rules import Slot
from fides_bft.consensus.vertex import Body, Vertex, VertexRef
from fides_bft.errors import ProtocolError
from fides_bft.lab.baselines.known_leaders import Scheduled, Timeout, absent, leaders_up_to

LEADERS_A_ROUND = 2
_WAVE_ROUNDS = 3
_SILENT_ROUNDS = 4
_DIGEST_BYTES = 32


def _leaders(round: int, size: int) -> list[int]:
    return [(round + offset) % size for offset in range(LEADERS_A_ROUND)]


class Mysticeti:
    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        size, passed = cursor.reputation
        for round in count(cursor.anchor):
            for leader in _leaders(round, size)[passed if round == cursor.anchor else 0 :]:
                yield Slot(round, leader, (round + 2,))

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        """The committee's size, and how many slots of the anchor's round are behind us."""
        if not committed:
            return size, LEADERS_A_ROUND
        round, leader = committed[-1].ref
        return size, _leaders(round, size).index(leader) + 1

    def reveals_coin_in(self, round: int) -> bool:
        return False


class _Verdict(Enum):
    COMMIT = auto()
    SKIP = auto()
    UNDECIDED = auto()


def _certificates(dag: Dag, leader: VertexRef) -> list[VertexRef]:
    votes, round = dag.reaching(leader, leader[0] + 1), leader[0] + 2
    return [
        (round, source)
        for source in bits(dag.mask(round))
        if (dag[round, source].parents & votes).bit_count() >= dag.committee.quorum
    ]


def _directly(dag: Dag, leader: VertexRef) -> _Verdict:
    against = dag.mask(leader[0] + 1) & ~dag.reaching(leader, leader[0] + 1)
    if against.bit_count() >= dag.committee.quorum:
        return _Verdict.SKIP
    is_certified = len(_certificates(dag, leader)) >= dag.committee.quorum
    return _Verdict.COMMIT if is_certified else _Verdict.UNDECIDED


def _by_anchor(dag: Dag, leader: VertexRef, anchor: VertexRef) -> _Verdict:
    is_linked = any(
        dag.reaching(certificate, anchor[0]) >> anchor[1] & 1
        for certificate in _certificates(dag, leader)
    )
    return _Verdict.COMMIT if is_linked else _Verdict.SKIP


def _indirectly(dag: Dag, leaders: Sequence[VertexRef]) -> _Verdict:
    """The verdict on the first of these, which rests on those after it."""
    unskipped: list[tuple[VertexRef, _Verdict]] = []
    verdict = _Verdict.UNDECIDED
    for leader in reversed(leaders):
        verdict = _directly(dag, leader)
        later = (each for each in reversed(unskipped) if each[0][0] >= leader[0] + _WAVE_ROUNDS)
        anchor, its_verdict = next(later, (leader, _Verdict.UNDECIDED))
        if verdict is _Verdict.UNDECIDED and its_verdict is _Verdict.COMMIT:
            verdict = _by_anchor(dag, leader, anchor)
        if verdict is not _Verdict.SKIP:
            unskipped.append((leader, verdict))
    return verdict


class _LeaderWait(Timeout):
    def awaited(self, round: int) -> int:
        dag, size = self._dag, self._dag.committee.size
        expected = absent(dag, round) & (self._heard_lately(round) | 1 << self._me)
        for leader in _leaders(round - 1, size):
            votes = dag.reaching((round - 1, leader), round).bit_count()
            if votes < dag.committee.quorum <= votes + expected.bit_count():
                return expected
        return expected & sum(1 << leader for leader in _leaders(round, size))

    def _heard_lately(self, round: int) -> int:
        heard = -1 if round <= _SILENT_ROUNDS else 0
        for earlier in range(round - _SILENT_ROUNDS, round):
            heard |= self._dag.mask(earlier)
        return heard


class MysticetiConsensus(Scheduled):
    """With nothing to certify vertices, a round and a source do not name just one. So the field
    for a coin's share, which Mysticeti has no use for, holds the digests of the weak edges.
    """

    pacemaker_type = _LeaderWait

    def next_commit(self) -> Commit | None:
        dag = self.dag
        leaders = leaders_up_to(dag.top - 1, self.rule, dag.cursor)
        for index, leader in enumerate(leaders):
            verdict = _directly(dag, leader)
            direct = verdict is not _Verdict.UNDECIDED
            if not direct and leader[0] + _WAVE_ROUNDS + 2 <= dag.top:
                verdict = _indirectly(dag, leaders[index:])
            if verdict is _Verdict.COMMIT:
                return ordering.commit_of(dag, self.rule, leader, direct)
            if verdict is _Verdict.UNDECIDED:
                break
        return None

    def compose(self, round: int, clock_ms: int) -> tuple[int, Body]:
        parents, body = super().compose(round, clock_ms)
        digests = b"".join(self.dag[ref].digest for ref in body.weak_edges)
        return parents, replace(body, extension=digests)

    def _check(self, received: Vertex, digest: bytes) -> None:
        vertex.check(received, digest, self._committee, self.dag.horizon)
        if len(received.body.extension) != _DIGEST_BYTES * len(received.body.weak_edges):
            raise ProtocolError("a vertex does not name its weak edges by their digests")

    def _join(self, valid: Vertex, digest: bytes) -> bool:
        for index, ref in enumerate(valid.body.weak_edges):
            held = self.dag.get(ref)
            if held and not valid.body.extension.startswith(held.digest, index * _DIGEST_BYTES):
                self._fetcher.doubt(ref[0])
                return False
        return super()._join(valid, digest)


# With no certificates and no way to hold twins, it stops when it sees them.
PROTOCOL = ConsensusVariant(MysticetiConsensus, Mysticeti(), survives_twins=False)
