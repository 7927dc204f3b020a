"""When to propose. Nothing here bears on safety, and every wait ends by itself."""

from fides_bft import limits
from fides_bft.consensus.dag import Dag


class Pacer:
    def __init__(self, dag: Dag) -> None:
        self._dag = dag
        self.delay_s = limits.DELAY_MIN_S
        """About one network delay: the usual time from our proposal to that round's quorum."""
        self._timing: tuple[int, float] | None = None

    def proposed(self, round: int, now_s: float) -> None:
        self._timing = round, now_s

    def observe(self, now_s: float) -> None:
        if self._timing and self._dag.quorum_round >= self._timing[0]:
            # An outage is no measure of the network, so one sample can only do so much.
            sample_s = min(now_s - self._timing[1], 8 * self.delay_s, limits.DELAY_MAX_S)
            self.delay_s = max(limits.DELAY_MIN_S, self.delay_s + (sample_s - self.delay_s) / 8)
            self._timing = None

    def next_round(self, signed: int, busy: bool) -> int | None:
        """The round to propose in now, if any.

        With nothing to commit, a replica only follows others into a round that they have begun.
        """
        round = self._dag.quorum_round + 1 if busy else self._dag.top
        return round if round > signed else None
