"""Which replica a client gives its requests to.

It keeps to one, which the fast leader rewards, and leaves it when it fails a request. A replica
could also serve every request late, and its own latency would never show that. So now and then a
fresh request goes through another as a *trial*, and one that wins several in a row takes over.
"""

import math
from collections.abc import Set

from fides_bft import limits
from fides_bft.client.positions import Positions
from fides_bft.client.timer import RetryTimer


class Router:
    def __init__(self, positions: Positions, timer: RetryTimer, first: bytes) -> None:
        self._positions, self._timer = positions, timer
        self.current = self._challenger = first
        self._is_placed = False
        self._rests_s: dict[bytes, float] = {}
        self._countdown = limits.FIRST_TRIAL_REQUESTS
        self._usual_s = math.inf
        """The latency at the last trial. One that would now win is worth another at once."""
        self._wins = 0

    def choose(self, tried: Set[bytes], now_s: float) -> bytes | None:
        """The current replica if it will do, or else the best that is not among `tried`."""
        is_up = self._is_placed and self.current in self._positions.claims
        # A timeout would come late, so do not wait for one.
        if is_up and self._timer.is_budget_spent:
            is_up = self.current not in self._positions.lagging()
        if is_up and self.current not in tried:
            return self.current
        replicas = [replica for replica in self._ring(self.current) if replica not in tried]
        lagging, shunned = self._positions.lagging(), self._shunned(now_s)
        # After an outage all of them are resting.
        best = min(replicas, key=lambda each: (each in lagging, each in shunned), default=None)
        if best and not is_up:
            self.current, self._is_placed = best, True
        return best

    def failed(self, replica: bytes, now_s: float) -> None:
        """It declined a request, or let one wait too long."""
        self._rest(replica, self._timer.patience_s(), now_s)
        if replica == self.current:
            self.current = self.choose({replica}, now_s) or replica

    def trial(self, left_s: float, now_s: float) -> bytes | None:
        """The replica to try the next fresh request on, if it is time for that."""
        self._countdown -= 1
        timer = self._timer
        if self._countdown > 0 and limits.WINNING_SHARE * timer.latency_s <= self._usual_s:
            return None
        if left_s < timer.patience_s(left_s) + 2 * timer.least_s:
            return None  # The call would not survive a trial that fails.
        self._countdown, self._usual_s = limits.TRIAL_REQUESTS, timer.latency_s
        shunned = self._shunned(now_s) | {self.current}
        ring = self._ring(self._challenger, skip=0 if self._wins else 1)
        replica = next((replica for replica in ring if replica not in shunned), None)
        if replica:
            if replica != self._challenger:
                self._challenger, self._wins = replica, 0
            self._rests_s[replica] = now_s + timer.patience_s()  # One trial at a time.
        return replica

    def judge(self, replica: bytes, latency_s: float, now_s: float) -> None:
        """A trial has been answered."""
        usual_s = self._timer.latency_s
        if latency_s >= limits.WINNING_SHARE * usual_s:
            self._rest(replica, latency_s - usual_s, now_s)
        elif replica == self._challenger:
            self._rests_s.pop(replica, None)
            self._wins += 1
            if self._wins < limits.TRIAL_WINS:
                self._countdown = 0
            else:
                self.current, self._wins = replica, 0

    def _rest(self, replica: bytes, cost_s: float, now_s: float) -> None:
        self._rests_s = {key: end_s for key, end_s in self._rests_s.items() if end_s > now_s}
        self._rests_s[replica] = now_s + min(limits.REST_FACTOR * cost_s, limits.REST_MAX_S)
        if replica == self._challenger:
            self._wins = 0

    def _shunned(self, now_s: float) -> set[bytes]:
        resting = {replica for replica, end_s in self._rests_s.items() if end_s > now_s}
        return resting | self._positions.lagging()

    def _ring(self, start: bytes, skip: int = 0) -> list[bytes]:
        """The connected replicas in the members' order, going round from `start`."""
        epoch, claims = self._positions.epoch, self._positions.claims
        first = epoch.indices.get(start, 0) + skip
        members = epoch.members[first:] + epoch.members[:first]
        return [member.key for member in members if member.key in claims]
