"""Real client sessions, under the load that `load.measure` offers."""

import math

from fides_bft.base import codec
from fides_bft.client.session import Results, Session
from fides_bft.lab.harness.load import put_command
from fides_bft.lab.model.events import Thread
from fides_bft.lab.model.fakes import FakeSigner
from fides_bft.lab.model.world import Flight, World
from fides_bft.wire import requests
from fides_bft.wire.requests import EpochReply, Kind, Outcome, Request

REPLY_BYTES = 64
_ENVELOPE_BYTES = 140
_HANDSHAKE_ROUND_TRIPS = 4  # TCP, TLS, the challenge and the hello.


class Generator(Thread):
    """The thread that runs one client, or all of them."""

    def __init__(self, world: World) -> None:
        super().__init__(world.loop)
        self.clients: list[Client] = []

    def step(self) -> float:
        return min(client.session.poll(self.clock_s) for client in self.clients)


class Client:
    def __init__(self, world: World, number: int, thread: Generator) -> None:
        self.world, self.thread = world, thread
        point, cluster = world.point, world.cluster
        self.end = point.replicas + number
        self.command = put_command(point.batch)
        self._ids: dict[int, bytes] = {}
        identity = FakeSigner(world, cluster.client_keys[0]), point.session_id(number)
        self.session = Session(cluster.genesis, *identity, self._send)
        # The handshakes end as the run begins. The session's first patience rests on their time.
        trips_s = sorted(world.network.round_trip_s(self.end, r.index) for r in world.replicas)
        self.session.poll(-_HANDSHAKE_ROUND_TRIPS * trips_s[point.f])
        for member in cluster.genesis.members:
            self.session.heard(member.key, 0)
        self.session.poll(0.0)
        thread.clients.append(self)
        callers = point.replicas * point.calls
        self.period_s = point.batch * callers / point.rate if point.rate else 0.0
        for index in range(number, callers, point.replicas):
            due_s = self.period_s * index / callers
            thread.post(due_s, _Caller(self).call, due_s)

    def settle(self, flight: Flight) -> None:
        replies, flight.replies = flight.replies, []
        if replies:
            world, thread = self.world, self.thread
            thread.clock_s += world.point.replicas * world.costs.message(REPLY_BYTES)
            outcome = codec.encode(Outcome([b""] * flight.calls))
            reply = EpochReply(flight.id, 0, outcome, world.cluster.genesis.digest, {})
            for _, index in replies:
                self.session.receive(
                    world.cluster.genesis.members[index].key, reply, thread.clock_s
                )

    def _send(self, key: bytes, request: Request) -> None:
        world, epoch = self.world, self.world.cluster.genesis
        if request.number not in self._ids:
            id = requests.request_id(request.statement(epoch.cluster), request.signature)
            self._ids[request.number] = id
            world.sizes[id] = len(request.commands) + _ENVELOPE_BYTES
            calls = len(request.commands) // len(self.command)
            world.flights[id] = Flight(id, calls, self.end, self.thread, self.settle)
            self.thread.clock_s += world.costs.hash(world.sizes[id])
        id, replica = self._ids[request.number], world.replicas[epoch.indices[key]]
        self.thread.clock_s += world.costs.message(world.sizes[id])
        sent = world.sizes[id], self.thread.clock_s
        replica.post(world.network.arrival_s(self.end, replica.index, *sent), replica.submit, id)


class _Caller:
    """Makes one call after another, and is the promise of each."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._due_s = 0.0

    def call(self, due_s: float) -> None:
        client, self._due_s = self._client, due_s
        client.thread.clock_s += client.world.costs.submit(client.world.point.batch)
        client.session.submit(Kind.APPLY, [client.command], self, math.inf)

    def done(self) -> bool:
        return False

    def set_result(self, results: Results) -> None:
        client = self._client
        now_s = client.thread.clock_s
        client.world.ended.append((now_s, now_s - self._due_s))
        due_s = self._due_s + client.period_s if client.period_s else now_s
        client.thread.post(max(due_s, now_s), self.call, due_s)

    def set_exception(self, error: BaseException) -> None:
        raise error
