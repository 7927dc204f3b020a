"""How much of this replica's time each client has had. It is no part of the replicated state.

Each key and each session has a virtual clock, as in a token bucket: using time puts the clock
forward, and a client whose clock is ahead of the real one is *in debt*. A client that is alone
cannot get into debt, since the time that it uses also passes. Beside others it is charged more than
it uses, so that all in debt together leave a share free.
"""

import math
from dataclasses import dataclass

from fides_bft import limits
from fides_bft.wire.requests import Request, Route


@dataclass(slots=True)
class _Account:
    clock_s: float = -math.inf
    used_at_s: float = -math.inf
    request_s: float = limits.WINDOW_WORK_S / limits.SMALL_REQUESTS_IN_FLIGHT
    """What its next request may cost. The guess rises at once, and falls by degrees."""


_UNUSED = _Account()


class Shares:
    def __init__(self) -> None:
        self.now_s = 0.0
        self._accounts: dict[bytes | Route, _Account] = {}
        self._debtors: set[bytes] = set()
        self._latest: dict[Route, float] = {}
        """The last two sessions to make a request, and when."""
        self._sweep_s = -math.inf

    def advance(self, now_s: float) -> None:
        self.now_s = now_s
        self._debtors = {key for key in self._debtors if self.debt_s(key) > 0}
        if now_s >= self._sweep_s:
            self._sweep_s, idle_s = now_s + limits.ACCOUNT_S, now_s - limits.ACCOUNT_S
            self._accounts = {
                party: account
                for party, account in self._accounts.items()
                if max(account.clock_s, account.used_at_s) > idle_s
            }

    def debt_s(self, party: bytes | Route) -> float:
        return self._accounts.get(party, _UNUSED).clock_s - self.now_s

    def request_s(self, party: bytes | Route) -> float:
        return self._accounts.get(party, _UNUSED).request_s

    def is_contended(self, route: Route) -> bool:
        """Whether another session has made a request lately."""
        since_s = self.now_s - limits.CONTENDED_S
        return any(other != route and at_s > since_s for other, at_s in self._latest.items())

    def charge(self, request: Request, seconds: float) -> None:
        """For a request that has been ordered, and has kept the others waiting this long."""
        route = request.route
        self._latest.pop(route, None)
        self._latest[route] = self.now_s
        if len(self._latest) > 2:
            del self._latest[next(iter(self._latest))]
        seconds += max(0, len(request.commands) - limits.COALESCE_BYTES) * limits.LARGE_BYTE_S
        weight = 1 + max(1, len(self._debtors)) if self.is_contended(route) else 1
        for party in (request.client, route):
            account = self._use(party, weight * seconds)
            account.request_s = max(seconds, account.request_s * 0.75)
        if self.debt_s(request.client) > 0:
            self._debtors.add(request.client)

    def charge_slice(self, route: Route, seconds: float) -> None:
        """For work between commits. It keeps nobody waiting for long, so it costs what it takes."""
        for party in (route[0], route):
            self._use(party, seconds)

    def _use(self, party: bytes | Route, seconds: float) -> _Account:
        if (account := self._accounts.get(party)) is None:
            account = self._accounts[party] = _Account()
        account.clock_s = max(account.clock_s, self.now_s - limits.BURST_S) + seconds
        account.used_at_s = self.now_s
        return account
