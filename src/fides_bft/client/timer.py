"""How long a client waits for replies before it sends a request again.

The estimator, the back-off and Karn's rule are those of RFC 6298, with one timer for the session.
A retry budget holds repeats to a small share where latency is too irregular to estimate.
"""

import math

from fides_bft import limits
from fides_bft.membership.epoch import GenesisParams


class RetryTimer:
    def __init__(self) -> None:
        self.latency_s = 0.0
        """Smoothed, and 0 until a call has been measured."""
        self.faults = 1
        """How many replicas in a row may be useless."""
        self.least_s = math.inf
        self.fired_s = -math.inf
        self._deviation_s = 0.0
        self._timeout_s = limits.RESEND_INITIAL_S
        self._budget = limits.RETRY_BUDGET_REQUESTS

    @property
    def is_budget_spent(self) -> bool:
        """Whether the retry budget is spent."""
        return self._budget < 1

    def connected(self, took_s: float, charter: GenesisParams) -> None:
        """Guess from the handshakes, whose eight delays are about a call's at its quickest."""
        rounds = 1 if charter.ordering == "pipelined" else 2
        delays = 1 if "mc" in charter.trusted else 3
        guess_s = min(1.25 * took_s * rounds * delays, limits.RESEND_BACKOFF_MAX_S)
        self._timeout_s = max(self._timeout_s, guess_s)

    def measured(self, latency_s: float) -> None:
        """Only for a request that was sent once: nobody knows which copy of another was ordered."""
        if self.latency_s:
            error_s = latency_s - self.latency_s
            self._deviation_s += (abs(error_s) - self._deviation_s) / 4
            self.latency_s += error_s / 8
        else:
            self.latency_s, self._deviation_s = latency_s, latency_s / 2
        self.least_s = min(self.least_s, latency_s)
        # Requests that share a commit take equally long, which hides how much commits differ.
        margin_s = max(4 * self._deviation_s, 1.5 * self.latency_s)
        self._timeout_s = max(self.latency_s + margin_s, limits.RESEND_MIN_S)
        self._budget = min(
            self._budget + 1 / limits.REQUESTS_PER_RETRY, limits.RETRY_BUDGET_REQUESTS
        )

    def spend(self) -> None:
        """A repeated request was answered. Charging only then makes an outage cost nothing."""
        self._budget = max(self._budget - 1, 0.0)

    def back_off(self, now_s: float) -> None:
        """It lasts until the next measurement."""
        self.fired_s = now_s
        self._timeout_s = max(
            self._timeout_s, min(2 * self._timeout_s, limits.RESEND_BACKOFF_MAX_S)
        )

    def patience_s(self, left_s: float = math.inf, is_repeat: bool = False) -> float:
        """How long to wait, with this much time left to the deadline.

        With the budget spent, a first copy gets all the time that it can, since only it yields a
        measurement. Even so, enough is kept back to get past f useless replicas.
        """
        latest_s = self._last_chance_s(left_s)
        if self.is_budget_spent and not is_repeat:
            latest_s = max(latest_s, left_s - 4 * self.faults * self.latency_s, 0.75 * left_s)
        timeout_s = self._timeout_s * (2 if self.is_budget_spent else 1)
        return min(timeout_s, latest_s, limits.RESEND_MAX_S)

    def _last_chance_s(self, left_s: float) -> float:
        """Leave another replica half the time, but repeat nothing that is not even late."""
        return max(left_s / 2, 1.5 * self.latency_s, limits.RESEND_MIN_S / 2)
