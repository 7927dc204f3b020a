"""Shoal++ (arXiv:2405.20488), after its authors' account of it. For research only.

The DAG is certified. Every member in good repute is a candidate anchor in every round, and the
candidates are resolved one at a time. Each heads its own run of Bullshark, with a further anchor
every two rounds. The first anchor that the run orders is committed, and the candidates before it
are skipped. An anchor is decided by f+1 certified votes, or two delays sooner by 2f+1 proposals
that cite it: f+1 of those are from correct members, which make no other for that round. A replica
with a round's quorum waits a short time for the rest of its candidates.

Simplified:
- There is one DAG, not three staggered ones. They shorten a request's wait for its vertex, from 1.5
  delays to 0.5 on average, and not the time from there to the commit.
- The reputation's formula is ours: up to f members are left out, for having no vertex in the latest
  commits, or else for having been skipped lately.
- The round timeout follows the measured delay, and runs from the round's quorum.
- Changes of epoch are refused. Proposals are not logged, so a replica that missed them needs
  the DAG to grow past a fast commit, and an epoch's DAG stops at its last.
"""

from collections.abc import Iterator, Sequence
from itertools import count

from fides_bft.base import crypto
from fides_bft.base.codec import unpack_mask
from fides_bft.consensus import ordering
from fides_bft.consensus.certified import CertifiedConsensus
from fides_bft.consensus.core import Start
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import ConsensusVariant
from fides_bft.consensus.rules import Rule, Slot
from fides_bft.consensus.vertex import Vertex, VertexRef
from fides_bft.lab.baselines.known_leaders import Scheduled, Timeout, absent, leaders_up_to
from fides_bft.membership.epoch import Epoch

_SILENT_ROUNDS = 3
"""A member whose last committed vertex is further than this below the anchor is taken for down."""
_BARRED_ROUNDS = 32
"""How long a skipped anchor is held against its author."""


def candidates(cursor: Cursor) -> list[int]:
    size = len(cursor.reputation) // 2
    seen, barred = cursor.reputation[:size], cursor.reputation[size:]
    marks = [
        (seen[member] + _SILENT_ROUNDS < cursor.anchor, max(0, barred[member] - cursor.anchor))
        for member in range(size)
    ]
    worst = sorted(range(size), key=marks.__getitem__, reverse=True)[: (size - 1) // 3]
    return [member for member in range(size) if not (any(marks[member]) and member in worst)]


class Shoal:
    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        """The next candidate's run of Bullshark."""
        members = candidates(cursor)
        committed = unpack_mask(cursor.committed)  # Its lowest bits are the anchor's round.
        left = [member for member in members if cursor.anchor and not committed >> member & 1]
        first = cursor.anchor if left else cursor.anchor + 1
        turn = members.index(left[0]) if left else 0
        for step in count():
            round = first + 2 * step
            yield Slot(round, members[(turn + step) % len(members)], (round + 1,))

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        """Each member's last committed round, and then the round to which each is barred."""
        if not committed:
            return (0,) * 2 * size
        seen, barred = list(cursor.reputation[:size]), list(cursor.reputation[size:])
        for vertex in committed:
            round, source = vertex.ref
            seen[source] = max(seen[source], round)
        anchor_round = committed[-1].header.round
        for _, skipped in leaders_up_to(anchor_round - 1, self, cursor):
            barred[skipped] = anchor_round + _BARRED_ROUNDS
        return *seen, *barred

    def reveals_coin_in(self, round: int) -> bool:
        return False


class _RoundTimeout(Timeout):
    def awaited(self, round: int) -> int:
        members = sum(1 << member for member in candidates(self._dag.cursor))
        return absent(self._dag, round) & members


class ShoalConsensus(Scheduled, CertifiedConsensus):
    pacemaker_type = _RoundTimeout

    def __init__(self, epoch: Epoch, identity: crypto.Signer, rule: Rule, start: Start) -> None:
        super().__init__(epoch, identity, rule, start)
        self._proposals: dict[int, tuple[int, int]] = {}
        """The round and the parents of each member's latest."""

    def offered(self, vertex: Vertex, digest: bytes) -> None:
        header = vertex.header
        self._proposals[header.source] = header.round, unpack_mask(header.parents)
        self._changed = True

    def next_commit(self) -> Commit | None:
        if commit := super().next_commit():
            return commit
        dag = self.dag
        anchors = leaders_up_to(dag.top, self.rule, dag.cursor)
        for index, decided in enumerate(anchors):
            if dag.get(decided) and self._voters(decided).bit_count() >= dag.committee.quorum:
                anchor = ordering.walk_back(dag, decided, anchors[:index])
                return ordering.commit_of(dag, self.rule, anchor, direct=anchor == decided)
        return None

    def _voters(self, anchor: VertexRef) -> int:
        """The members that have proposed a vote for it, whether or not that is certified."""
        voters = self.dag.reaching(anchor, anchor[0] + 1)
        for member, (round, parents) in self._proposals.items():
            if round == anchor[0] + 1 and parents >> anchor[1] & 1:
                voters |= 1 << member
        return voters


PROTOCOL = ConsensusVariant(ShoalConsensus, Shoal(), logs_every_vote=False)
