"""How far the connected replicas say they have executed, and what a client may conclude.

A request is dated by a commit that precedes it. Too high a date would let it be refused now and
applied later, so f+1 replicas must vouch for it. Too low a date makes it expire.
"""

from fides_bft import limits
from fides_bft.membership.epoch import Epoch


def slack() -> int:
    """By how many commits a date may trail the best to be had, before a client waits for that."""
    return max(limits.LAG_COMMITS, limits.REQUEST_RECORDS // limits.REQUESTS_PER_COMMIT)


class Positions:
    def __init__(self, epoch: Epoch) -> None:
        self.epoch = epoch
        self.claims: dict[bytes, int] = {}
        """Of the connected replicas only."""
        self._vouched = self._awaited = 0

    def date(self) -> int:
        """Some correct replica has got this far."""
        claims, faults = self.claims, self.epoch.committee.faults
        if len(claims) > faults:
            self._vouched = max(self._vouched, sorted(claims.values())[-1 - faults])
        return self._vouched

    def links_changed(self) -> None:
        """Only now is the bar set, since later heartbeats differ just by when they were sent."""
        self._awaited = self._ceiling() - slack()

    def may_be_stale(self) -> bool:
        """Whether members that have yet to connect might give a much later date.

        With at most f faulty this ends by itself, once the correct ones have all been heard.
        """
        return self.date() < self._awaited

    def stop_waiting(self) -> None:
        self._awaited = 0

    def lagging(self) -> set[bytes]:
        least = self._ceiling() - limits.LAG_COMMITS
        return {replica for replica, position in self.claims.items() if position < least}

    def _ceiling(self) -> int:
        """What the date would be if every absent member were ahead of all the others."""
        absent = len(self.epoch.members) - len(self.claims)
        highest = sorted(self.claims.values(), reverse=True)
        return highest[max(0, self.epoch.committee.faults - absent)] if highest else 0
