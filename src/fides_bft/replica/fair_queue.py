"""Which of the requests that clients have sent us may go into our next vertex.

A write costs every replica the same once it is ordered, so this is the one place to share writes
out. Keys take turns, and within a key its sessions. A request waits while its key is in debt (see
`execution.shares`), or has too much under way: between here and its reply.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.consensus.proposer import Mempool
from fides_bft.errors import Rejected
from fides_bft.replica.execution.queries import Queries
from fides_bft.replica.execution.shares import Shares
from fides_bft.wire.requests import Request, Route

_LEAST_BYTES = limits.PROPOSAL_BYTES // limits.VERTEX_REQUESTS
"""What a request counts as, however small, so that bytes bound their number too."""


def _large_bytes(encoded: bytes) -> int:
    return len(encoded) if len(encoded) > _LEAST_BYTES else 0


class _Entry(NamedTuple):
    encoded: bytes
    since_s: float
    """When it was proposed. While it waits, when only its replica's turn began to hold it back."""

    @property
    def size_bytes(self) -> int:
        return max(len(self.encoded), _LEAST_BYTES)


@dataclass(slots=True)
class _Client:
    """One key's requests, by their signatures and oldest first."""

    waiting: dict[Route, dict[bytes, _Entry]] = field(default_factory=dict)
    waiting_bytes: int = 0
    proposed: dict[bytes, _Entry] = field(default_factory=dict)
    large_bytes: int = 0
    """Of those that are proposed, and not small."""

    def take(self, route: Route, signature: bytes) -> _Entry | None:
        entries = self.waiting.get(route, {})
        if entry := entries.pop(signature, None):
            self.waiting_bytes -= entry.size_bytes
            del self.waiting[route]
            if entries:
                self.waiting[route] = entries  # At the end of the line.
        return entry

    def settle(self, signature: bytes) -> None:
        if entry := self.proposed.pop(signature, None):
            self.large_bytes -= _large_bytes(entry.encoded)


class FairQueue:
    def __init__(self, shares: Shares, queries: Queries, mempool: Mempool) -> None:
        self._shares = shares
        self._queries = queries
        self._mempool = mempool
        self._clients: dict[bytes, _Client] = {}
        self._turns: dict[bytes, _Client] = {}
        """Those with a request that waits, in the order of their turns."""
        self._waiting_bytes = 0
        self._has_news = False
        self.deadline_s = math.inf

    @property
    def size_bytes(self) -> int:
        """Of all that is not yet in a vertex."""
        return self._waiting_bytes + self._mempool.weight_bytes

    @property
    def may_release(self) -> bool:
        """Whether something has changed that may let a request through."""
        return self._has_news and bool(self._turns) and not self._is_mempool_full

    @property
    def _is_mempool_full(self) -> bool:
        return self._mempool.weight_bytes >= limits.PROPOSAL_BYTES

    def has_room(self, route: Route) -> bool:
        """Whether to read more from this session. One with nothing waiting always may send."""
        client = self._turns.get(route[0])
        return self.size_bytes < limits.MEMPOOL_BYTES or not (client and route in client.waiting)

    def add(self, request: Request) -> None:
        """It must have been authorised."""
        client, route = self._clients.get(request.client) or _Client(), request.route
        if request.signature in client.waiting.get(route, ()):
            return
        entry = _Entry(codec.encode(request), math.inf)
        is_modest = entry.size_bytes == _LEAST_BYTES and route not in client.waiting
        most_bytes = limits.MEMPOOL_MAX_BYTES
        # A key with nothing waiting is not what filled the queue.
        has_slack = entry.size_bytes <= limits.COALESCE_BYTES or self.size_bytes < 2 * most_bytes
        is_first = has_slack and not client.waiting
        is_full = self.size_bytes >= most_bytes and not is_first
        if is_full or (client.waiting_bytes >= most_bytes // 2 and not is_modest):
            raise Rejected(f"overloaded: {self.size_bytes} bytes of requests are waiting")
        self._clients[request.client] = self._turns[request.client] = client
        client.waiting.setdefault(route, {})[request.signature] = entry
        client.waiting_bytes += entry.size_bytes
        self._waiting_bytes += entry.size_bytes

    def ordered(self, request: Request) -> None:
        """Through any replica. A copy that still waits here is needed no more."""
        if client := self._clients.get(request.client):
            self._has_news = True
            client.settle(request.signature)
            self._take(client, request.route, request.signature)
            if not (client.waiting or client.proposed):
                del self._clients[request.client]

    def disconnected(self, route: Route) -> None:
        """Its client sends again whatever it still wants."""
        if client := self._turns.get(route[0]):
            for signature in list(client.waiting.get(route, ())):
                self._take(client, route, signature)

    def release(self, now_s: float, index: int) -> None:
        """Fill the mempool for one vertex, of the member with this index."""
        self.deadline_s, self._has_news = math.inf, False
        while self._turns:
            has_moved = False
            for key, client in list(self._turns.items()):
                if self._is_mempool_full:
                    self._has_news = True
                    return
                has_moved |= self._release_one(key, client, now_s, index)
            if not has_moved:
                return

    def _release_one(self, key: bytes, client: _Client, now_s: float, index: int) -> bool:
        self._expire(client, now_s)
        shares, is_held_open = self._shares, False
        if len(client.proposed) * shares.request_s(key) >= limits.WINDOW_WORK_S:
            return False
        for route, entries in client.waiting.items():
            signature, entry = next(iter(entries.items()))
            is_small = entry.size_bytes == _LEAST_BYTES
            if is_held_open and not is_small:
                continue
            debt_s = max([0, *(shares.debt_s(p) for p in (key, route) if shares.is_contended(p))])
            due_s = now_s + debt_s
            if not is_small and not self._fits(client, route, entry):
                due_s = math.inf
            if self._is_expensive(route, entry):
                # A client may give each replica one at once. Taking turns lets the others see the
                # cost of the first before they propose theirs.
                has_seen_one = debt_s > 0 and shares.request_s(key) > limits.WINDOW_WORK_S
                since_s = math.inf if has_seen_one else min(entry.since_s, due_s)
                entries[signature] = entry._replace(since_s=since_s)
                if since_s < math.inf:
                    due_s = max(due_s, since_s + index % limits.STAGGER_TURNS * limits.STAGGER_S)
            if due_s <= now_s:
                self._propose(client, route, signature, entry.encoded, now_s)
                return True
            self.deadline_s = min(self.deadline_s, due_s)
            is_held_open |= not is_small  # Or smaller ones could keep the window full for ever.
        return False

    def _propose(
        self, client: _Client, route: Route, signature: bytes, encoded: bytes, now_s: float
    ) -> None:
        self._take(client, route, signature)
        if self._turns.pop(route[0], None):
            self._turns[route[0]] = client
        client.settle(signature)
        client.proposed[signature] = _Entry(encoded, now_s)
        client.large_bytes += _large_bytes(encoded)
        self._mempool.add(encoded)

    def _fits(self, client: _Client, route: Route, entry: _Entry) -> bool:
        """Into its key's window. Small requests do not count: programs often share a key."""
        vertices = 1 if self._shares.is_contended(route) else limits.WINDOW_VERTICES
        size_bytes = client.large_bytes + self._queries.large_bytes(route[0], _LEAST_BYTES)
        return not size_bytes or size_bytes + entry.size_bytes <= vertices * limits.PROPOSAL_BYTES

    def _is_expensive(self, route: Route, entry: _Entry) -> bool:
        is_slow = self._shares.request_s(route) > limits.WINDOW_WORK_S
        is_large = entry.size_bytes > limits.PROPOSAL_BYTES
        return (is_slow or is_large) and self._shares.is_contended(route)

    def _expire(self, client: _Client, now_s: float) -> None:
        """What we propose may never be executed here: it may be lost, or lie within a snapshot."""
        while client.proposed:
            signature, entry = next(iter(client.proposed.items()))
            if now_s - entry.since_s < limits.SILENCE_S:
                return
            client.settle(signature)

    def _take(self, client: _Client, route: Route, signature: bytes) -> None:
        if entry := client.take(route, signature):
            self._waiting_bytes -= entry.size_bytes
            if not client.waiting:
                del self._turns[route[0]]
