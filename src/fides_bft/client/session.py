"""The client's side of the protocol, with no I/O: batching, failover and counting replies.

One replica's word settles nothing, since it may lie. A call ends on f+1 matching replies, or at
its deadline. Replicas are named by their keys, and only the latest known epoch's are counted.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from msgspec.structs import replace

from fides_bft import codec, crypto, limits
from fides_bft.epoch import Epoch
from fides_bft.errors import ApplicationError, FidesError, OutcomeUnknown, Rejected
from fides_bft.replica import requests
from fides_bft.replica.requests import Cause, Failure, Kind, Reply, Request

Results = list[bytes | Failure]

QUERY_COPIES = 8
"""A query is signed afresh each time it is sent. Replies count for this many of the latest."""

_ENCODING_BYTES = 5  # The most that MessagePack adds to a byte string, or to a list.


class Promise(Protocol):
    """A future, of asyncio's kind or of threads'."""

    def done(self) -> bool: ...
    def set_result(self, results: Results, /) -> None: ...
    def set_exception(self, error: BaseException, /) -> None: ...


def error_for(failure: Failure) -> FidesError:
    kinds = {Cause.REJECTED: Rejected, Cause.FAILED: ApplicationError}
    return kinds.get(failure.cause, OutcomeUnknown)(failure.reason)


@dataclass(slots=True)
class _Call:
    commands: list[bytes]
    size_bytes: int
    promise: Promise
    deadline_s: float
    results: Results | None = None
    """Those of its first commands, if a reply had no room for all."""

    def fail(self, error: FidesError) -> None:
        if not self.promise.done():
            self.promise.set_exception(error)


@dataclass(slots=True, eq=False)
class _Flight:
    request: Request
    calls: list[_Call]
    witnesses: set[bytes]
    """Replicas connected since before the request existed: they report its first outcome too."""
    began_s: float
    patience_s: float
    deadline_s: float
    target: bytes | None = None
    resend_s: float = -math.inf
    refused_by: set[bytes] = field(default_factory=set)
    votes: dict[bytes, dict[bytes, set[bytes]]] = field(default_factory=dict)
    """Who gave each outcome, for each signed copy by its id. Only a query has several copies."""


class Session:
    def __init__(
        self,
        epoch: Epoch,
        signer: crypto.Signer,
        session_id: bytes,
        send: Callable[[bytes, Request], None],
    ) -> None:
        self._signer = signer
        self._id = session_id
        self._send = send
        self._target = epoch.members[int.from_bytes(session_id) % len(epoch.members)].key
        self._positions: dict[bytes, int] = {}
        self._turned_away: set[bytes] = set()
        self._troubles: dict[bytes, str] = {}
        self._queues: dict[Kind, deque[_Call]] = {kind: deque() for kind in Kind}
        self._queued_calls = self._queued_bytes = self._flying_bytes = self._number = 0
        self._flights: list[_Flight] = []
        self._copies: dict[bytes, _Flight] = {}
        self._latency_s = limits.RESEND_S / 2
        self.follow(epoch)

    # What the caller does

    def submit(
        self, kind: Kind, commands: list[bytes], promise: Promise, deadline_s: float
    ) -> None:
        """Queue commands that stay together and in order. Deadlines must not go back."""
        size_bytes = sum(map(len, commands)) + _ENCODING_BYTES * (len(commands) + 1)
        if size_bytes > limits.REQUEST_BYTES or len(commands) > limits.REQUEST_COMMANDS:
            raise Rejected(
                f"a request is limited to {limits.REQUEST_BYTES} bytes and"
                f" {limits.REQUEST_COMMANDS} commands: split this one"
            )
        if self._queued_calls >= limits.QUEUED_CALLS or self._queued_bytes >= limits.QUEUED_BYTES:
            raise Rejected(
                f"overloaded: a client queues at most {limits.QUEUED_CALLS} calls or"
                f" {limits.QUEUED_BYTES} bytes. Wait for earlier calls to end"
            )
        self._queues[kind].append(_Call(commands, size_bytes, promise, deadline_s))
        self._queued_calls += 1
        self._queued_bytes += size_bytes

    def abort(self, unsent: FidesError, sent: FidesError) -> None:
        """End every call now."""
        for queue in self._queues.values():
            while queue:
                call = self._dequeue(queue)
                call.fail(unsent if call.results is None else sent)
        for flight in list(self._flights):
            for call in self._land(flight).calls:
                call.fail(sent)

    # What the replicas do

    def follow(self, epoch: Epoch) -> None:
        """The caller has checked this epoch, and passes on no more from members that it drops."""
        self._epoch, self._needed = epoch, epoch.committee.faults + 1
        for former in self._positions.keys() - epoch.seats.keys():
            self.lost(former, "")
        for request_id, flight in self._copies.items():
            for voters in flight.votes[request_id].values():
                voters.intersection_update(epoch.seats)
        self._turned_away.clear()
        self._troubles = {
            key: self._troubles.get(key, "not connected")
            for key in epoch.seats
            if key not in self._positions
        }
        self._forbidden: dict[Kind, str] = {}
        for kind in Kind:
            try:
                requests.permit(epoch, self._signer.key, kind)
            except Rejected as error:
                self._forbidden[kind] = str(error)

    def heard(self, replica: bytes, position: int) -> None:
        """A replica is connected, and has executed this far."""
        if replica not in self._positions:
            self._troubles.pop(replica, None)
        self._positions[replica] = position

    def lost(self, replica: bytes, reason: str, turned_away: bool = False) -> None:
        self._troubles[replica] = reason
        if turned_away:
            self._turned_away.add(replica)
        if self._positions.pop(replica, None) is not None:
            for flight in self._flights:
                flight.witnesses.discard(replica)
                if flight.target == replica:
                    flight.resend_s = -math.inf

    def refused(self, replica: bytes, request_id: bytes, reason: str) -> None:
        flight = self._copies.get(request_id)
        if flight and flight.target == replica and replica not in flight.refused_by:
            self._troubles[replica] = reason
            flight.refused_by.add(replica)
            flight.resend_s = -math.inf

    def receive(self, replica: bytes, reply: Reply, now_s: float) -> None:
        self._positions[replica] = reply.position
        flight = self._copies.get(reply.request)
        if flight is None:
            return
        votes = flight.votes[reply.request]
        earlier = sum(1 for voters in votes.values() if replica in voters)
        if earlier:
            flight.witnesses.discard(replica)
        if earlier >= limits.OUTCOMES_PER_REPLICA:
            return
        voters = votes.setdefault(crypto.digest("outcome", reply.outcome), set())
        voters.add(replica)
        if len(voters) >= self._needed:
            self._latency_s += (now_s - flight.began_s - self._latency_s) / 8
            self._troubles.pop(flight.target or b"", None)
            self._settle(self._land(flight), reply.outcome, voters)
        elif flight.request.kind == Kind.QUERY and self._is_split(flight):
            flight.resend_s = -math.inf

    def _is_split(self, flight: _Flight) -> bool:
        """Whether every connected replica has answered the latest copy, so no more will come."""
        voters = set().union(*next(reversed(flight.votes.values())).values())
        return len(self._positions) >= self._needed and voters.issuperset(self._positions)

    # Time

    def poll(self, now_s: float) -> float:
        """Send what is due. Returns when to poll again if nothing else happens."""
        wake_s = math.inf
        for waiting, queue in self._queues.items():
            if queue and waiting in self._forbidden:
                self._reject(queue, self._forbidden[waiting], now_s)
            while queue and queue[0].deadline_s <= now_s:
                self._dequeue(queue).fail(self._timed_out())
        while len(self._positions) >= self._needed and (kind := self._ready_kind()) is not None:
            self._launch(kind, now_s)
        for queue in self._queues.values():
            wake_s = min(wake_s, queue[0].deadline_s) if queue else wake_s
        for flight in list(self._flights):
            if flight.deadline_s <= now_s and not self._expire(flight, now_s):
                self._land(flight)
                wake_s = now_s  # That made room.
                continue
            if flight.resend_s <= now_s:
                self._transmit(flight, now_s)
            wake_s = min(wake_s, flight.resend_s, flight.deadline_s)
        return wake_s

    def _reject(self, queue: deque[_Call], reason: str, now_s: float) -> None:
        """Not before replicas have had the chance to show a later epoch, which may list us."""
        is_current = len(self._turned_away.union(self._positions)) >= self._needed
        while queue and (is_current or queue[0].deadline_s <= now_s):
            call = self._dequeue(queue)
            call.fail(Rejected(reason) if call.results is None else OutcomeUnknown(reason))

    def _ready_kind(self) -> Kind | None:
        """The queue to send from. Under load, calls wait here so as to share a signature."""
        flying = len(self._flights)
        if (
            not self._queued_calls
            or flying >= limits.REQUESTS_IN_FLIGHT
            or self._flying_bytes >= limits.IN_FLIGHT_BYTES
            or (
                flying >= limits.SMALL_REQUESTS_IN_FLIGHT
                and self._queued_bytes < limits.COALESCE_BYTES // 2
            )
        ):
            return None
        due = [
            (q[0].deadline_s, k) for k, q in self._queues.items() if q and k not in self._forbidden
        ]
        return min(due)[1] if due else None

    def _launch(self, kind: Kind, now_s: float) -> None:
        queue = self._queues[kind]
        calls: list[_Call] = []
        commands: list[bytes] = []
        size_bytes = 0
        while queue and not (calls and size_bytes + queue[0].size_bytes > limits.COALESCE_BYTES):
            call = self._dequeue(queue)
            if not call.promise.done():  # Otherwise it was cancelled.
                calls.append(call)
                commands += call.commands
                size_bytes += call.size_bytes
        if not calls:
            return
        request_id, request = self._sign(kind, codec.encode(commands))
        self._flying_bytes += len(request.commands)
        self._copies[request_id] = flight = _Flight(
            request,
            calls,
            witnesses=set(self._positions),
            began_s=now_s,
            patience_s=min(max(limits.RESEND_S, 3 * self._latency_s), limits.RESEND_MAX_S),
            deadline_s=min(call.deadline_s for call in calls),
            votes={request_id: {}},
        )
        self._flights.append(flight)

    def _sign(self, kind: Kind, commands: bytes) -> tuple[bytes, Request]:
        self._number += 1
        # Some correct replica has got this far.
        since = sorted(self._positions.values())[-self._needed]
        request = Request(self._signer.key, self._id, self._number, since, kind, commands, b"")
        statement = request.statement(self._epoch.cluster)
        request = replace(request, signature=self._signer.sign(statement))
        return requests.request_id(statement, request.signature), request

    def _sign_afresh(self, flight: _Flight) -> None:
        """Replicas answer a query only once, so a repeat would bring no reply that was missed."""
        request_id, flight.request = self._sign(Kind.QUERY, flight.request.commands)
        flight.votes[request_id] = {}
        self._copies[request_id] = flight
        if len(flight.votes) > QUERY_COPIES:
            oldest = next(iter(flight.votes))
            del flight.votes[oldest], self._copies[oldest]

    def _transmit(self, flight: _Flight, now_s: float) -> None:
        if flight.resend_s > -math.inf:  # Else a silent liar would be the only one left to ask.
            flight.refused_by.clear()
        flight.resend_s = now_s + flight.patience_s
        members, seats = self._epoch.members, self._epoch.seats
        first = seats.get(flight.target, -1) + 1 if flight.target else seats.get(self._target, 0)
        for step in range(len(members)):
            replica = members[(first + step) % len(members)].key
            if replica in self._positions and replica not in flight.refused_by:
                break
        else:
            return
        if flight.target:
            flight.patience_s = min(2 * flight.patience_s, limits.RESEND_MAX_S)
            if flight.request.kind == Kind.QUERY and len(self._positions) >= self._needed:
                self._sign_afresh(flight)
        if flight.target in (None, self._target):
            self._target = replica  # Later requests avoid a replica that let us down.
        flight.target = replica
        self._send(replica, flight.request)

    def _expire(self, flight: _Flight, now_s: float) -> bool:
        """Fail the calls whose time is up. Returns whether any is left."""
        error = self._timed_out()
        for call in flight.calls:
            if call.deadline_s <= now_s:
                call.fail(error)
        waiting = [call.deadline_s for call in flight.calls if not call.promise.done()]
        flight.deadline_s = min(waiting, default=math.inf)
        return bool(waiting)

    def _settle(self, flight: _Flight, encoded: bytes, voters: set[bytes]) -> None:
        outcome = codec.decode(requests.OUTCOME, encoded)
        if failure := outcome.failure:
            never_applied = len(voters & flight.witnesses) >= self._needed
            if failure.cause == Cause.EXPIRED and never_applied:
                self._requeue(flight.request.kind, flight.calls)
            else:
                for call in flight.calls:
                    call.fail(error_for(failure))
            return
        start = 0
        for index, call in enumerate(flight.calls):
            results = outcome.results[start : start + len(call.commands)]
            start += len(results)
            if len(results) < len(call.commands):  # The reply was full: the rest has not run.
                if results:
                    call.commands = call.commands[len(results) :]
                    call.results = (call.results or []) + results
                self._requeue(flight.request.kind, flight.calls[index:])
                return
            if not call.promise.done():
                call.promise.set_result(call.results + results if call.results else results)

    def _requeue(self, kind: Kind, calls: list[_Call]) -> None:
        merged = sorted([*calls, *self._queues[kind]], key=lambda call: call.deadline_s)
        self._queues[kind] = deque(merged)
        self._queued_calls += len(calls)
        self._queued_bytes += sum(call.size_bytes for call in calls)

    def _dequeue(self, queue: deque[_Call]) -> _Call:
        call = queue.popleft()
        self._queued_calls -= 1
        self._queued_bytes -= call.size_bytes
        return call

    def _land(self, flight: _Flight) -> _Flight:
        self._flights.remove(flight)
        for request_id in flight.votes:
            del self._copies[request_id]
        self._flying_bytes -= len(flight.request.commands)
        return flight

    def _timed_out(self) -> OutcomeUnknown:
        troubled = (member for member in self._epoch.members if member.key in self._troubles)
        troubles = "; ".join(f"{member.name}: {self._troubles[member.key]}" for member in troubled)
        return OutcomeUnknown(
            f"no {self._needed} matching replies by the deadline, so the outcome is unknown"
            f" ({troubles or 'the cluster is overloaded or has no quorum'})"
        )
