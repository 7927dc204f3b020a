"""What the partially synchronous baselines share: leaders known in advance, and waits for them."""

from abc import ABC, abstractmethod
from itertools import takewhile

from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.consensus.core import Consensus, Start
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.pacemaker import Pacemaker
from fides_bft.consensus.rules import Rule
from fides_bft.consensus.vertex import VertexRef
from fides_bft.membership.epoch import Epoch

_GRACE_ROUNDS = 8
_MOST_EXTRA_DELAYS = 16


class Scheduled(Consensus):
    """With no coin to fall back on, a rule must rotate its leaders from the very first slot. So an
    epoch's first cursor gets the standing of no commits, which tells the rule the committee's size.
    """

    def __init__(self, epoch: Epoch, identity: crypto.Signer, rule: Rule, start: Start) -> None:
        super().__init__(epoch, identity, rule, start)
        self.advance_to(start.cursor, start.position)

    def advance_to(self, cursor: Cursor, position: int) -> None:
        reputation = cursor.reputation or self.rule.reputation(cursor, (), self.dag.committee.size)
        super().advance_to(replace(cursor, reputation=reputation), position)


def leaders_up_to(round: int, rule: Rule, cursor: Cursor) -> list[VertexRef]:
    """The leaders' places in the slots that follow the cursor, as far as this round."""
    slots = takewhile(lambda slot: slot.round <= round, rule.slots(cursor))
    return [(slot.round, slot.leader) for slot in slots if slot.leader is not None]


def absent(dag: Dag, round: int) -> int:
    """The members of which we hold no vertex in this round."""
    return (1 << dag.committee.size) - 1 & ~dag.mask(round)


class Timeout(Pacemaker, ABC):
    """Holds a round that has its quorum, for as long as our own leader wait would.

    These protocols have no coin, and are live only if the timeout outlasts the slower links. So it
    grows once commits have stopped for longer than f failed leaders in a row would explain.
    """

    @abstractmethod
    def awaited(self, round: int) -> int:
        """The members whose missing vertices of this round are worth waiting for."""

    def next_round(self, signed: int, busy: bool, now_s: float) -> int | None:
        round = self._dag.quorum_round + 1 if busy else self._dag.top
        if round <= signed:
            return None
        awaited = self.awaited(round - 1) if round > 1 else 0
        if awaited >> self._me & 1 and signed < round - 1:
            return round - 1  # The others are waiting for us too.
        return round if not awaited or self._has_waited_for(round, now_s) else None

    def _has_waited_for(self, round: int, now_s: float) -> bool:
        if self._held[0] != round:
            explained = self._dag.cursor.anchor + 2 * self._dag.committee.faults + _GRACE_ROUNDS
            extra = min(max(0, round - explained), _MOST_EXTRA_DELAYS)
            self._held = round, now_s + (self.leader_wait + extra) * self.delay_s
        return super()._has_waited_for(round, now_s)
