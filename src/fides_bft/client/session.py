"""The client's side of the protocol, with no I/O: when each request is sent, and to whom.

One replica's word settles nothing, since it may lie. A call ends on f+1 matching replies, or at
its deadline. Replicas are named by their keys, and only the latest known epoch's are counted.

A late request may have been dropped, or the whole cluster may be slow, and then repeats only add to
its load. As in RACK-TLP (RFC 8985), a timeout therefore repeats one request, the newest. The others
follow only once a request that was sent after them has been answered.
"""

import math
from collections.abc import Callable

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.client.epochs import KnownEpochs
from fides_bft.client.flight import Flight
from fides_bft.client.flight import FutureLike as FutureLike
from fides_bft.client.flight import Results as Results
from fides_bft.client.positions import Positions
from fides_bft.client.queues import CallQueues
from fides_bft.client.router import Router
from fides_bft.client.timer import RetryTimer
from fides_bft.errors import ApplicationError, FidesError, OutcomeUnknown, Rejected
from fides_bft.membership.epoch import Epoch
from fides_bft.wire import requests
from fides_bft.wire.requests import Cause, Failure, Kind, Reply, Request


def error_for(failure: Failure) -> FidesError:
    kinds = {Cause.REJECTED: Rejected, Cause.FAILED: ApplicationError}
    return kinds.get(failure.cause, OutcomeUnknown)(failure.reason)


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
        self._positions = Positions(epoch)
        self._connected = self._positions.claims
        self._epochs = KnownEpochs()
        self._timer = RetryTimer()
        first = epoch.members[int.from_bytes(session_id) % len(epoch.members)].key
        self._router = Router(self._positions, self._timer, first)
        self._turned_away: set[bytes] = set()
        self._troubles: dict[bytes, str] = {}
        self._queues = CallQueues()
        self._flying_bytes = self._number = 0
        self._flights: list[Flight] = []
        self._copies: dict[bytes, Flight] = {}
        self._review_s = math.inf
        """No flight needs attention before this."""
        self._opened_s = math.inf
        self._is_opening = True
        self._held_until_s: float | None = None
        self.follow(epoch)

    # What the caller does

    def submit(
        self, kind: Kind, commands: list[bytes], future: FutureLike, deadline_s: float
    ) -> None:
        """Queue commands that stay together and in order. Deadlines must not go back."""
        self._queues.add(kind, commands, future, deadline_s)

    def abort(self, unsent: FidesError, sent: FidesError) -> None:
        """End every call now."""
        for kind in Kind:
            for call in self._queues.take_due(kind):
                call.fail(unsent if call.results is None else sent)
        for flight in list(self._flights):
            for call in self._land(flight).calls:
                call.fail(sent)

    # What the replicas do

    def follow(self, epoch: Epoch) -> None:
        """The caller has checked this epoch, and passes on no more from members that it drops."""
        self._epoch, self._needed = epoch, epoch.committee.faults + 1
        self._positions.epoch, self._timer.faults = epoch, epoch.committee.faults
        self._epochs.add(epoch, min((f.epoch for f in self._flights), default=epoch.number))
        for former in self._connected.keys() - epoch.indices.keys():
            self.lost(former, "")
        for request_id, flight in self._copies.items():
            for voters in flight.votes[request_id].values():
                voters.intersection_update(epoch.indices)
        self._positions.links_changed()
        self._turned_away.clear()
        self._has_new_epoch = True
        self._troubles = {
            key: self._troubles.get(key, "not connected")
            for key in epoch.indices
            if key not in self._connected
        }
        self._forbidden: dict[Kind, str] = {}
        for kind in Kind:
            try:
                requests.permit(epoch, self._signer.key, kind)
            except Rejected as error:
                self._forbidden[kind] = str(error)

    def heard(self, replica: bytes, position: int) -> None:
        """A replica is connected, and has executed this far."""
        is_new = replica not in self._connected
        self._connected[replica] = position
        if is_new:
            self._troubles.pop(replica, None)
            self._positions.links_changed()
        for flight in self._flights:
            if flight.ordered_at <= position and flight.has_missed(replica):
                flight.is_spent = True
                is_query = flight.request.kind == Kind.QUERY
                if is_query and len(flight.witnesses | flight.voters) >= self._needed:
                    continue  # It may still be running the query, and the others may do.
                flight.missed.add(replica)
                flight.tried.clear()
                self._hurry(flight)

    def lost(self, replica: bytes, reason: str, turned_away: bool = False) -> None:
        self._troubles[replica] = reason
        if turned_away:
            self._turned_away.add(replica)
        if self._connected.pop(replica, None) is not None:
            self._positions.links_changed()
            for flight in self._flights:
                flight.witnesses.discard(replica)
                flight.missed.discard(replica)
                if flight.target == replica:
                    self._hurry(flight)

    def refused(self, replica: bytes, request_id: bytes, reason: str) -> None:
        flight = self._copies.get(request_id)
        if not (flight and flight.target == replica):
            return
        if reason == requests.ANSWERED:
            if replica not in flight.voters:
                flight.is_spent = True
                self._router.failed(replica, flight.sent_s)
                self._hurry(flight)
        else:
            self._troubles[replica] = reason
            self._router.failed(replica, flight.sent_s)
            self._hurry(flight)

    def receive(self, replica: bytes, reply: Reply, now_s: float) -> None:
        self._connected[replica] = max(reply.position, self._connected.get(replica, 0))
        self._count(replica, reply, now_s)

    def _count(self, replica: bytes, reply: Reply, now_s: float) -> None:
        flight = self._copies.get(reply.request)
        if flight is None:
            return
        if not self._epochs.admits(reply, flight.epoch):
            flight.keep_early(replica, reply)
            return
        if (voters := flight.count(replica, reply)) is None:
            return
        if len(voters) >= self._needed:
            self._learn(flight, now_s)
            self._troubles.pop(flight.target or b"", None)
            self._settle(self._land(flight), reply.outcome, voters)
        elif flight.request.kind == Kind.QUERY and self._is_split(flight):
            flight.tried.clear()
            self._hurry(flight)

    def _is_split(self, flight: Flight) -> bool:
        """Whether answers differ, and no more are worth waiting for. One lie must not double the
        work, so the others get their time, once.
        """
        voters = flight.voters
        has_waited = flight.sends > 1 or voters.issuperset(self._connected)
        return len(voters) >= self._needed and has_waited

    def _hurry(self, flight: Flight) -> None:
        flight.target, flight.is_urgent, self._review_s = None, True, -math.inf

    def _learn(self, answered: Flight, now_s: float) -> None:
        latency_s = now_s - answered.began_s
        if answered.sends > 1:
            self._timer.spend()
        elif answered.is_trial and answered.target:
            self._router.judge(answered.target, latency_s, now_s)
        else:
            self._timer.measured(latency_s)
            self._review_s = min(self._review_s, now_s + self._timer.patience_s())
        for flight in self._flights:
            if flight is answered:
                break
            if flight.overtaken_s is None and flight.sent_s <= answered.began_s:
                # Replicas' vertices overtake each other a little in any case.
                window_s = min(now_s - answered.sent_s, flight.deadline_s - now_s) / 2
                flight.overtaken_s = flight.sent_s + latency_s + window_s
                self._review_s = min(self._review_s, self._due_s(flight))

    # Time

    def poll(self, now_s: float) -> float:
        """Send what is due. Returns when to poll again if nothing else happens."""
        if self._is_opening:
            self._time_handshakes(now_s)
        if self._has_new_epoch:
            self._count_early_replies(now_s)
        if (first := self._queues.first_due()) and (self._forbidden or first[0] <= now_s):
            self._end_unsendable(now_s)
        if self._review_s <= now_s:
            self._review(now_s)
        wake_s = math.inf
        while len(self._connected) >= self._needed and (ready := self._ready()):
            deadline_s, kind = ready
            if held_s := self._hold(deadline_s, now_s):
                wake_s = held_s
                break
            self._launch(kind, now_s)
        if first := self._queues.first_due():
            wake_s = min(wake_s, first[0])
        return min(wake_s, self._review_s) if self._flights else wake_s

    def _count_early_replies(self, now_s: float) -> None:
        """A client that is many epochs behind is answered before it has learnt them all."""
        self._has_new_epoch = False
        for flight in list(self._flights):
            early, flight.early = flight.early, {}
            for replica, reply in early.items():
                if replica in self._connected:
                    self._count(replica, reply, now_s)

    def _time_handshakes(self, now_s: float) -> None:
        self._opened_s = min(self._opened_s, now_s)
        if len(self._connected) >= self._needed:
            self._is_opening = False
            self._timer.connected(now_s - self._opened_s, self._epoch.charter)

    def _hold(self, deadline_s: float, now_s: float) -> float | None:
        """Until when to wait for more members to connect, so that a request does not expire."""
        if self._positions.may_be_stale():
            if self._held_until_s is None:
                self._held_until_s = now_s + min(limits.SILENCE_S, (deadline_s - now_s) / 2)
            if now_s < self._held_until_s:
                return self._held_until_s
            self._positions.stop_waiting()
        self._held_until_s = None
        return None

    def _review(self, now_s: float) -> None:
        for flight in list(self._flights):
            if flight.deadline_s <= now_s and not self._expire(flight, now_s):
                self._abandon(flight, now_s)
            elif flight.is_urgent:
                self._transmit(flight, self._router.choose(flight.tried, now_s), now_s)
        late = [flight for flight in self._flights if self._due_s(flight) <= now_s]
        for replica in dict.fromkeys(flight.target for flight in late if flight.target):
            self._router.failed(replica, now_s)
        doubtful = [flight for flight in late if flight.overtaken_s is None]
        dropped = [flight for flight in late if flight.overtaken_s is not None or not flight.target]
        for flight in dropped + self._probes([f for f in doubtful if f.target]):
            self._repeat(flight, now_s)
        if doubtful:
            self._timer.back_off(now_s)
        times_s = (min(self._due_s(flight), flight.deadline_s) for flight in self._flights)
        self._review_s = min(times_s, default=math.inf)

    def _due_s(self, flight: Flight) -> float:
        """When it is late. A timeout restarts the wait of all that may yet be on their way."""
        start_s = flight.sent_s
        if flight.target and flight.overtaken_s is None:
            start_s = max(start_s, self._timer.fired_s)
        due_s = start_s + self._timer.patience_s(flight.deadline_s - start_s, flight.sends > 1)
        return max(due_s, flight.overtaken_s or due_s)

    def _probes(self, late: list[Flight]) -> list[Flight]:
        """The newest at those replicas. They take turns, in case one can never be answered."""
        suspects = {flight.target for flight in late}
        held = [f for f in reversed(self._flights) if f.target in suspects]
        return sorted((f for f in held if f.overtaken_s is None), key=lambda f: f.sends)[:1]

    def _repeat(self, flight: Flight, now_s: float) -> None:
        if flight.tried.issuperset(self._connected):
            flight.tried = {flight.target} if flight.target and len(self._connected) > 1 else set()
        self._transmit(flight, self._router.choose(flight.tried, now_s), now_s)

    def _abandon(self, flight: Flight, now_s: float) -> None:
        """With a deadline too short for a repeat, only this leads away from a useless replica."""
        self._land(flight)
        if flight.target and flight.sends == 1:
            self._router.failed(flight.target, now_s)

    def _end_unsendable(self, now_s: float) -> None:
        """A forbidden call waits until replicas could show a later epoch, which may list us."""
        is_current = len(self._turned_away.union(self._connected)) >= self._needed
        for kind in Kind:
            if reason := self._forbidden.get(kind):
                for call in self._queues.take_due(kind, math.inf if is_current else now_s):
                    call.fail(Rejected(reason) if call.results is None else OutcomeUnknown(reason))
            for call in self._queues.take_due(kind, now_s):
                call.fail(self._timed_out())

    def _ready(self) -> tuple[float, Kind] | None:
        """The queue to send from. Under load, calls wait there so as to share a signature."""
        flying = len(self._flights)
        is_full = (
            flying >= limits.REQUESTS_IN_FLIGHT or self._flying_bytes >= limits.IN_FLIGHT_BYTES
        )
        is_small = self._queues.size_bytes < limits.COALESCE_BYTES // 2
        if is_full or (is_small and flying >= limits.SMALL_REQUESTS_IN_FLIGHT):
            return None
        return self._queues.first_due(skipping=self._forbidden)

    def _launch(self, kind: Kind, now_s: float) -> None:
        if not (calls := self._queues.take_batch(kind)):
            return
        commands = [command for call in calls for command in call.commands]
        request_id, request = self._sign(kind, codec.encode(commands))
        self._flying_bytes += len(request.commands)
        self._copies[request_id] = flight = Flight(
            request,
            calls,
            witnesses=set(self._connected),
            votes={request_id: {}},
            epoch=self._epoch.number,
            began_s=now_s,
            deadline_s=min(call.deadline_s for call in calls),
        )
        self._flights.append(flight)
        challenger = self._router.trial(flight.deadline_s - now_s, now_s)
        flight.is_trial = challenger is not None
        self._transmit(flight, challenger or self._router.choose(flight.tried, now_s), now_s)
        review_s = min(self._due_s(flight), flight.deadline_s)
        self._review_s = min(self._review_s, review_s) if len(self._flights) > 1 else review_s

    def _sign(self, kind: Kind, commands: bytes) -> tuple[bytes, Request]:
        self._number += 1
        since = self._positions.date()
        request = Request(self._signer.key, self._id, self._number, since, kind, commands, b"")
        statement = request.statement(self._epoch.cluster)
        request = replace(request, signature=self._signer.sign(statement))
        return requests.request_id(statement, request.signature), request

    def _sign_afresh(self, flight: Flight) -> None:
        """It will then run again, so this is only for answers that were missed or that differ."""
        commands = flight.request.commands
        if (
            len(flight.voters) >= self._needed
            and len(each := requests.COMMANDS.decode(commands)) > 1
        ):
            # Replicas may have cut a slow batch short at different places. The rest will follow.
            commands = codec.encode(each[: len(each) // 2])
            self._flying_bytes -= len(flight.request.commands) - len(commands)
        flight.is_spent, flight.witnesses = False, set(self._connected)
        request_id, flight.request = self._sign(Kind.QUERY, commands)
        flight.votes[request_id] = {}
        self._copies[request_id] = flight
        if len(flight.votes) > limits.QUERY_COPIES:
            oldest = next(iter(flight.votes))
            del flight.votes[oldest], self._copies[oldest]

    def _transmit(self, flight: Flight, replica: bytes | None, now_s: float) -> None:
        """With no replica left to try, it waits for the timer."""
        flight.target, flight.sent_s = replica, now_s
        flight.is_urgent, flight.overtaken_s = False, None
        if replica is None:
            return
        is_query = flight.request.kind == Kind.QUERY
        if is_query and (flight.is_spent or len(flight.voters) >= self._needed):
            self._sign_afresh(flight)
        flight.sends += 1
        flight.tried.add(replica)
        self._send(replica, flight.request)

    def _expire(self, flight: Flight, now_s: float) -> bool:
        """Fail the calls whose time is up. Returns whether any is left."""
        error = self._timed_out()
        for call in flight.calls:
            if call.deadline_s <= now_s:
                call.fail(error)
        waiting = [call.deadline_s for call in flight.calls if not call.future.done()]
        flight.deadline_s = min(waiting, default=math.inf)
        return bool(waiting)

    def _settle(self, flight: Flight, encoded: bytes, voters: set[bytes]) -> None:
        outcome = flight.worded(codec.decode(requests.OUTCOME, encoded), voters, self._needed)
        if failure := outcome.failure:
            never_applied = len(voters & flight.witnesses) >= self._needed
            if failure.cause == Cause.EXPIRED and never_applied:
                self._queues.put_back(flight.request.kind, flight.calls)
            else:
                for call in flight.calls:
                    call.fail(error_for(failure))
            return
        if unanswered := flight.hand_out(outcome.results):
            self._queues.put_back(flight.request.kind, unanswered)

    def _land(self, flight: Flight) -> Flight:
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
