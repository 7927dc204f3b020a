"""How much of this replica's time each client has had. It is no part of the replicated state.

Each key and each session has a virtual clock, as in a token bucket: using time puts the clock
forward, and a client whose clock is ahead of the real one is *in debt*. A client that is alone
cannot get into debt, since the time that it uses also passes. Beside others it is charged more than
it uses, so that all in debt together leave a share free. Slices of a query between commits keep
nobody waiting for long, and are not charged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fides_bft import limits
from fides_bft.wire.requests import Kind, Request, Route

Party = bytes | Route
"""A key, or one of its sessions."""


@dataclass(slots=True)
class _Account:
    clock_s: float = -math.inf
    request_s: float = limits.WINDOW_WORK_S / limits.SMALL_REQUESTS_IN_FLIGHT
    """What its next request may cost. The guess rises at once, and falls by degrees."""


_UNUSED = _Account()


class _Latest:
    """The last two parties to make a request, which is enough to tell whether any other has."""

    def __init__(self) -> None:
        self._at_s: dict[Party, float] = {}

    def add(self, party: Party, now_s: float) -> None:
        self._at_s.pop(party, None)
        self._at_s[party] = now_s
        if len(self._at_s) > 2:
            del self._at_s[next(iter(self._at_s))]

    def has_other(self, party: Party, since_s: float) -> bool:
        return any(other != party and at_s > since_s for other, at_s in self._at_s.items())


class Shares:
    def __init__(self) -> None:
        self._now_s = 0.0
        self._accounts: dict[Party, _Account] = {}
        self._debtors: set[bytes] = set()
        self._keys, self._sessions = _Latest(), _Latest()
        self._sweep_s = -math.inf

    def advance(self, now_s: float) -> None:
        self._now_s = now_s
        self._debtors = {key for key in self._debtors if self.debt_s(key) > 0}
        if now_s >= self._sweep_s:
            self._sweep_s, idle_s = now_s + limits.ACCOUNT_S, now_s - limits.ACCOUNT_S
            self._accounts = {
                party: account
                for party, account in self._accounts.items()
                if account.clock_s > idle_s
            }

    def debt_s(self, party: Party) -> float:
        return self._accounts.get(party, _UNUSED).clock_s - self._now_s

    def request_s(self, party: Party) -> float:
        return self._accounts.get(party, _UNUSED).request_s

    def is_contended(self, party: Party) -> bool:
        """Whether another key, or for a session another session, has made a request lately."""
        latest = self._keys if isinstance(party, bytes) else self._sessions
        return latest.has_other(party, self._now_s - limits.CONTENDED_S)

    def charge(self, request: Request, seconds: float) -> None:
        """For a request that has been ordered, and has just kept the others waiting this long."""
        large_bytes = max(0, len(request.commands) - limits.COALESCE_BYTES)
        self._charge(request.route, seconds, large_bytes * limits.LARGE_BYTE_S)

    def charge_saving(self, requests: Sequence[Request], seconds: float) -> None:
        """For saving the state after these requests. Their writes pay, by size."""
        writes = [request for request in requests if request.kind == Kind.APPLY]
        if seconds > limits.BURST_S and writes:
            size_bytes = sum(len(write.commands) for write in writes) or 1
            for write in writes:
                self._charge(write.route, seconds * len(write.commands) / size_bytes, 0)

    def _charge(self, route: Route, seconds: float, large_s: float) -> None:
        key = route[0]
        for party, latest in ((key, self._keys), (route, self._sessions)):
            rest_s = 0.0
            if self.is_contended(party):
                rest_s = max(1, len(self._debtors)) * (seconds + large_s)
            account = self._use(party, seconds, rest_s)
            cost_s = seconds + large_s if rest_s and party is key else seconds
            account.request_s = max(cost_s, account.request_s * 0.75)
            latest.add(party, self._now_s + seconds)
        self._now_s += seconds
        if self.debt_s(key) > 0:
            self._debtors.add(key)

    def _use(self, party: Party, seconds: float, rest_s: float) -> _Account:
        if (account := self._accounts.get(party)) is None:
            account = self._accounts[party] = _Account()
        clock_s = max(account.clock_s, self._now_s - limits.BURST_S) + seconds + rest_s
        account.clock_s = min(clock_s, self._now_s + seconds + limits.DEBT_MAX_S)
        return account
