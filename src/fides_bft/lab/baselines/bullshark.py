"""The partially synchronous Bullshark (arXiv:2201.05677). For research only.

The DAG is certified. Every odd round has an anchor, whose author is taken in turn. It commits once
f+1 vertices of the next round vote for it by citing it, after each earlier anchor that the walk
back from it keeps. A replica leaves an anchor's round when it has the anchor, and the next when it
has f+1 votes or 2f+1 vertices that are not votes. A timeout ends either wait.

Simplified: the timeout follows the measured delay instead of being set, and runs from the round's
quorum. The asynchronous variant's fallback leaders are left out.
"""

from collections.abc import Iterator, Sequence
from itertools import count

from fides_bft.consensus.certified import CertifiedConsensus
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.registry import ConsensusVariant
from fides_bft.consensus.rules import Slot
from fides_bft.consensus.vertex import Vertex
from fides_bft.lab.baselines.known_leaders import Scheduled, Timeout, absent


def _leader(round: int, size: int) -> int:
    return round // 2 % size


class Bullshark:
    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        (size,) = cursor.reputation
        for round in count(cursor.anchor + 1 | 1, 2):
            yield Slot(round, _leader(round, size), (round + 1,))

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        return (size,)

    def reveals_coin_in(self, round: int) -> bool:
        return False


class _AnchorWait(Timeout):
    def awaited(self, round: int) -> int:
        dag, committee = self._dag, self._dag.committee
        if round % 2:
            return absent(dag, round) & 1 << _leader(round, committee.size)
        votes = dag.reaching((round - 1, _leader(round - 1, committee.size)), round).bit_count()
        against = dag.mask(round).bit_count() - votes
        is_settled = votes >= committee.support or against >= committee.quorum
        return 0 if is_settled else absent(dag, round)


class BullsharkConsensus(Scheduled, CertifiedConsensus):
    pacemaker_type = _AnchorWait


PROTOCOL = ConsensusVariant(BullsharkConsensus, Bullshark())
