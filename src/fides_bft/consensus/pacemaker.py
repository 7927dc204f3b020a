"""When to propose. Nothing here bears on safety, and every wait ends by itself."""

import math

from fides_bft import limits
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.rules import Rule


class Pacemaker:
    def __init__(self, dag: Dag, rule: Rule, me: int) -> None:
        self._dag = dag
        self._rule = rule
        self._me = me
        self.delay_s = limits.DELAY_MIN_S
        """About one network delay: the usual time from our proposal to that round's quorum."""
        self.leader_wait = limits.LEADER_WAIT_DELAYS
        """How many of those a round may be held up for a known leader."""
        self.deadline_s = math.inf
        self._timing: tuple[int, float] | None = None
        self._held = 0, 0.0

    def proposed(self, round: int, now_s: float) -> None:
        if self._dag.quorum_round < round:
            self._timing = round, now_s

    def observe(self, now_s: float) -> None:
        self.deadline_s = math.inf
        if self._timing and self._dag.quorum_round >= self._timing[0]:
            # An outage is no measure of the network, so one sample can only do so much.
            sample_s = min(now_s - self._timing[1], 16 * self.delay_s, limits.DELAY_MAX_S)
            self.delay_s = max(limits.DELAY_MIN_S, self.delay_s + (sample_s - self.delay_s) / 8)
            self._timing = None

    def next_round(self, signed: int, busy: bool, now_s: float) -> int | None:
        """The round to propose in now, if any.

        With nothing to commit, a replica only follows others into a round that they have begun.
        """
        dag = self._dag
        round = dag.quorum_round + 1 if busy else dag.top
        if round <= signed:
            return None
        slot = next(self._rule.slots(dag.cursor))
        if slot.leader is None:
            return round
        has_leader = dag.mask(slot.round) >> slot.leader & 1
        awaited = slot.round + has_leader  # The round that the slot now depends on.
        if round != awaited + 1:
            return round
        if signed < awaited and (has_leader or slot.leader == self._me):
            return awaited  # Late as it is, our vertex may settle the slot.
        against = dag.mask(awaited) & ~dag.reaching((slot.round, slot.leader), awaited)
        if has_leader and dag.committee.size - against.bit_count() < dag.committee.support:
            return round
        return round if self._has_waited_for(round, now_s) else None

    def _has_waited_for(self, round: int, now_s: float) -> bool:
        if self._held[0] != round:
            self._held = round, now_s + self.leader_wait * self.delay_s
        if now_s < self._held[1]:
            self.deadline_s = self._held[1]
        return now_s >= self._held[1]
