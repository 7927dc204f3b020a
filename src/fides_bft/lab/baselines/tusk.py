"""Tusk, from "Narwhal and Tusk" (arXiv:2105.11827). For research only.

The DAG is certified, and nothing waits for a timer. Every odd round has a leader, which the coin's
shares reveal two rounds on, in the next leader's round. It commits once f+1 vertices of the round
between cite it, after each earlier leader that the walk back from it keeps.

Simplified: only as all the baselines are. The coin is a real threshold coin, where the authors'
code rotates its leaders. It opens on f+1 certified shares, and a leader is tried again at every
arrival rather than once, which can only make it sooner.
"""

from collections.abc import Iterator, Sequence
from itertools import count

from fides_bft.consensus.certified import CertifiedConsensus
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.registry import ConsensusVariant
from fides_bft.consensus.rules import Slot
from fides_bft.consensus.vertex import Vertex


class Tusk:
    coin_depth = 1

    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        for round in count(cursor.anchor + 1 | 1, 2):
            yield Slot(round, None, (round + 1,), self.coin_depth)

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        return ()

    def reveals_coin_in(self, round: int) -> bool:
        return round % 2 == 1 and round > 1


PROTOCOL = ConsensusVariant(CertifiedConsensus, Tusk())
