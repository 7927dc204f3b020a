"""A real client session over simulated connections, which keep order and break when they lose."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.client.session import Results, Session
from fides_bft.errors import OutcomeUnknown
from fides_bft.membership.chain import Chain, Epochs
from fides_bft.membership.epoch import Epoch
from fides_bft.sim.environment import Environment
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.sim.world import Alarm
from fides_bft.wire import requests
from fides_bft.wire.requests import Kind, Reply, Request

_HEARTBEAT_S = 0.5
_MOST_PENDING = 8


class _Connection:
    arrival_s = 0.0


class SimClient:
    def __init__(self, cluster: Environment[Host], index: int) -> None:
        self._cluster = cluster
        self._world = cluster.world
        self._index = index
        signer, session_id = cluster.client_keys[index], cluster.world.random.randbytes(16)
        self.route = signer.key, session_id
        self._session = Session(cluster.genesis, signer, session_id, self._send)
        self._chain = Chain(cluster.genesis)
        self._connections: dict[int, _Connection] = {}
        self._alarm = Alarm(self._world, self._poll)
        self._sent: set[bytes] = set()
        self.pending = self.completed = self.repeats = 0
        self.asked: set[int] = set()
        """The replicas that it has sent requests to."""
        self.last_asked: int | None = None
        self.is_active = True
        # A call must end by itself, unless replicas may forget its result at different times.
        is_forgetful = {"REQUEST_RECORDS", "RECORD_BYTES"} & dict(cluster.scenario.limits).keys()
        self._timeout_s = limits.TIMEOUT_S if is_forgetful else math.inf
        self._world.after(0, self._beat)
        self._world.after(0, self._work)

    @property
    def epoch(self) -> Epoch:
        return self._chain.latest

    def disconnect(self, replica: int) -> None:
        if self._connections.pop(replica, None):
            self._lost(replica)

    def deliver(self, replica: int, reply: Reply) -> None:
        key = self._cluster.hosts[replica].key
        self._tell_epochs(replica)
        if replica not in self._connections:
            return
        link, size_bytes = (replica, -1 - self._index), len(codec.encode(reply))
        queued_s = self._cluster.network.bandwidth.enqueue(link, size_bytes)
        if queued_s is None:
            self._world.marks["replies overflowed"] += 1
            self._break(replica)
        else:
            self._carry(
                replica, lambda: self._session.receive(key, reply, self._world.now_s), queued_s
            )

    def _break(self, replica: int) -> None:
        del self._connections[replica]
        self._cluster.network.bandwidth.close(replica, -1 - self._index)
        self._world.after(0, partial(self._lost, replica))

    def _lost(self, replica: int) -> None:
        if (node := self._cluster.hosts[replica].node) and replica not in self._connections:
            node.client_disconnected(self.route)
        self._session.lost(self._cluster.hosts[replica].key, "disconnected")
        self._alarm.set(self._world.now_s)

    def _follow(self, page: Epochs) -> None:
        before = self._chain.latest
        self._chain.learn(page.certificates)
        if self._chain.latest == before:
            return
        self._session.follow(self._chain.latest)
        for replica in list(self._connections):
            if self._cluster.hosts[replica].key not in self._chain.latest.indices:
                del self._connections[replica]

    def _work(self) -> None:
        world = self._world
        if not self.is_active:
            return
        think_s = self._cluster.network.mean_delay_s * self._cluster.scenario.think_delays
        world.after(think_s * world.random.uniform(1 / 3, 5 / 3), self._work)
        if self.pending < _MOST_PENDING and not self._cluster.is_load_paused:
            self.call(self._timeout_s)

    def call(self, timeout_s: float = math.inf, is_write: bool = False) -> "Future[Results]":
        world, oracle = self._world, self._cluster.oracle
        is_write = is_write or world.chance(0.8)
        command = b"%d/%d" % (self._index, len(oracle.submitted)) if is_write else None
        future: Future[Results] = Future()
        self.pending += 1
        if command:
            oracle.submitted.add(command)
        future.add_done_callback(partial(self._ended, command, oracle.known_length))
        kind = Kind.APPLY if command else Kind.QUERY
        self._session.submit(kind, [command or b""], future, world.now_s + timeout_s)
        self._alarm.set(world.now_s)
        return future

    def _ended(self, command: bytes | None, known: int, future: "Future[Results]") -> None:
        self.pending -= 1
        if isinstance(future.exception(), OutcomeUnknown):
            self._world.marks["unknown outcome"] += 1
            return
        result = future.exception() or future.result()[0]
        if not isinstance(result, bytes):
            raise Violation(Failure.WRONG_ANSWER, f"a valid call failed with {result!r}")
        self.completed += 1
        self._cluster.oracle.answered(command, result, known)

    def _beat(self) -> None:
        self._world.after(_HEARTBEAT_S, self._beat)
        for key in self._chain.latest.indices:
            host = self._cluster.hosts[self._cluster.numbers[key]]
            if host.node and (position := host.position()) is not None:
                if host.index not in self._connections:
                    self._connections[host.index] = _Connection()
                    host.node.client_connected(self.route)
                    host.checks.reconnected()
                self._tell_epochs(host.index)
                self._carry(host.index, partial(self._session.heard, key, position))

    def _tell_epochs(self, replica: int) -> None:
        """A replica sends an epoch before any reply that it makes in it."""
        node = self._cluster.hosts[replica].node
        if node and (page := node.epoch_store.chain.after(self._chain.latest.number)):
            self._carry(replica, partial(self._follow, page))

    def _send(self, key: bytes, request: Request) -> None:
        replica = self.last_asked = self._cluster.numbers[key]
        self.asked.add(replica)
        statement = request.statement(self._cluster.genesis.cluster)
        request_id = requests.request_id(statement, request.signature)
        self._cluster.oracle.sent_s[request_id].append(self._world.now_s)
        if request.kind == Kind.APPLY:
            self.repeats += request.commands in self._sent
            self._sent.add(request.commands)

        def decline(request_id: bytes, reason: str) -> None:
            self._carry(replica, partial(self._session.refused, key, request_id, reason))

        self._carry(replica, partial(self._cluster.hosts[replica].submit, request, decline))

    def _carry(self, replica: int, arrive: Callable[[], None], queued_s: float = 0.0) -> None:
        network, connection = self._cluster.network, self._connections.get(replica)
        if connection is None:
            return
        if network.loss and self._world.chance(network.loss / 8):
            self._break(replica)
            return

        def on_arrival() -> None:
            if self._connections.get(replica) is connection:
                arrive()
                self._alarm.set(self._world.now_s)

        arrival_s = (
            self._world.now_s
            + queued_s
            + network.delay_s(self._cluster.scenario.replicas + self._index, replica)
        )
        connection.arrival_s = max(connection.arrival_s, arrival_s)
        self._world.at(connection.arrival_s, on_arrival)

    def _poll(self) -> None:
        self._alarm.set(self._session.poll(self._world.now_s))
