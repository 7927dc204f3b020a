"""Which requests a replica has answered, so that proposing one again costs next to nothing.

Any member can copy a request out of the log. A session numbers its requests, so an anti-replay
window (RFC 6479) tells a copy from a new one. This is each replica's own memory, and no part of the
replicated state: it decides what is sent, and which queries are run.

A query is answered once, since its client can sign it afresh. A write cannot be, so its answer is
sent again if the link that carried it has been replaced, or the members that count have changed.
"""

from dataclasses import dataclass, field

from fides_bft import limits
from fides_bft.wire.requests import Kind, Request, Route


@dataclass(slots=True)
class _Window:
    highest: int = 0
    seen: int = 0
    """Bit i is for the number `highest - i`."""

    def __contains__(self, number: int) -> bool:
        age = self.highest - number
        return age >= limits.REPLAY_WINDOW or (age >= 0 and self.seen >> age & 1 == 1)

    def add(self, number: int) -> None:
        if (ahead := min(number - self.highest, limits.REPLAY_WINDOW)) > 0:
            self.highest, self.seen = number, self.seen << ahead | 1
            if self.seen.bit_length() > 2 * limits.REPLAY_WINDOW:
                self.seen &= (1 << limits.REPLAY_WINDOW) - 1
        elif number not in self:
            self.seen |= 1 << self.highest - number


@dataclass(slots=True)
class _Session:
    forgotten: int
    """Queries dated up to here may have been answered before we last dropped this session."""
    since: int = -1
    """The latest date of its queries."""
    queries: _Window = field(default_factory=_Window)
    writes: _Window = field(default_factory=_Window)

    def window(self, kind: Kind) -> _Window:
        return self.queries if kind == Kind.QUERY else self.writes


class Answered:
    def __init__(self) -> None:
        self._sessions: dict[Route, _Session] = {}
        """The least recently answered first."""
        self._forgotten: dict[bytes, int] = {}
        """For each key, the latest date of a query whose session has been dropped. Anyone listed
        can open sessions until others are.
        """

    def has(self, request: Request) -> bool:
        session = self._session_of(request)
        is_forgotten = request.kind == Kind.QUERY and request.since <= session.forgotten
        return is_forgotten or request.number in session.window(request.kind)

    def add(self, request: Request) -> None:
        """Only once its signature is checked, or a forgery could silence the real one."""
        route, session = request.route, self._session_of(request)
        self._sessions.pop(route, None)
        self._sessions[route] = session
        session.window(request.kind).add(request.number)
        if request.kind == Kind.QUERY:
            session.since = max(session.since, request.since)
        if len(self._sessions) > limits.REPLAY_SESSIONS:
            key, _ = oldest = next(iter(self._sessions))
            since = self._sessions.pop(oldest).since
            self._forgotten[key] = max(since, self._forgotten.get(key, -1))

    def _session_of(self, request: Request) -> _Session:
        known = self._sessions.get(request.route)
        return known or _Session(self._forgotten.get(request.client, -1))

    def epoch_changed(self) -> None:
        for session in self._sessions.values():
            session.writes = _Window()

    def reconnected(self, route: Route) -> None:
        if session := self._sessions.get(route):
            session.writes = _Window()
