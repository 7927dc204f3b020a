"""A modelled machine: a real `EpochDriver`, with fakes for its disk, enclave link and outbox."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.consensus import fetcher
from fides_bft.consensus.core import Start
from fides_bft.consensus.messages import (
    Certified,
    Fetch,
    Fetched,
    FetchPage,
    LogRecord,
    Offer,
    PeerMessage,
    Proposal,
)
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Vertex, VertexRef
from fides_bft.enclave.calls import Question, SignVertex
from fides_bft.lab.costs import setup_name
from fides_bft.lab.model.client import REPLY_BYTES
from fides_bft.lab.model.events import Thread
from fides_bft.lab.model.world import World
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.sim.attacks import Delivery

R = TypeVar("R")

_TIMER_S = 0.001  # The least that the server's timer waits.


class Replica(Thread):
    signed, conflict = 0, None
    """As the DAG store: it is never lost, and nobody here equivocates."""

    def __init__(self, world: World, index: int) -> None:
        super().__init__(world.loop)
        self._world, self.index = world, index
        point, stage = world.point, world.stage
        self._costs = costs = world.costs
        self.is_correct = index not in point.faulty_indices
        name = setup_name(point.ordering, point.trusted)
        self._receive_s = costs.receive[name](point.replicas)
        self._poll_s = costs.poll[name](point.replicas)
        self._enclave = stage.enclaves[index].core
        self.identity, self.generation = self._enclave.identity, 0
        self._keys = [member.key for member in stage.genesis.members]
        self._peers = [*range(index + 1, point.replicas), *range(index)]
        self._log: dict[VertexRef, Vertex] = {}
        self._masks: dict[int, int] = {}
        self._unsynced_bytes = self._position = 0
        self._status_s = limits.STATUS_S * index / point.replicas
        self._to_serve: dict[int, Fetch | FetchPage] = {}
        self._executed: set[bytes] = set()
        self._arrived_s: dict[VertexRef, float] = {}
        self._joined_s: dict[VertexRef, float] = {}
        self._attack: Delivery | None = None

        signer = stage.identities[index]
        self.consensus = stage.protocol.consensus(stage.genesis, signer, stage.rule, Start())
        ports: Any = SimpleNamespace(identity=signer, enclave=self, outbox=self)
        self._driver = EpochDriver(ports, stage.genesis, cast(Any, self), self.consensus)
        self.consensus.amnesia.skip(0)
        if self.is_correct or point.fault != "leaders":  # Else it does all but propose.
            self._driver.attach_enclave()
        if not self.is_correct and point.fault == "delivery":
            self._turn_hostile()
        self.wake(0.0)

    def submit(self, request: bytes) -> None:
        """The check of its signature is charged on execution, which finds it in the cache."""
        size_bytes = self._world.sizes[request]
        self.clock_s += self._costs.message(size_bytes) + self._costs.hash(size_bytes)
        self.consensus.mempool.add(request)

    def receive(self, peer: int, message: PeerMessage, size_bytes: int) -> None:
        self.clock_s += self._costs.message(size_bytes) + self._receive_s
        if isinstance(message, Fetch | FetchPage):
            self._to_serve[peer] = message
            return
        self._driver.receive(self._keys[peer], message, self.clock_s)
        if isinstance(message, Certified):
            self._arrived_s.setdefault((message.round, peer), self.clock_s)
        elif isinstance(message, Vertex | Fetched):
            for vertex in _vertices_in(message):
                self._arrived_s.setdefault(vertex.ref, self.clock_s)

    def step(self) -> float:
        now_s = self.clock_s
        self.clock_s += self._costs.step.fixed_s
        commits, more = self._driver.run(now_s, int(1000 * now_s))
        committed_s = self.clock_s
        for commit in commits:
            self._execute(commit, committed_s)
        while self._to_serve:
            peer, fetch = self._to_serve.popitem()
            rounds = range(1, self.consensus.dag.top + 1)
            archive = fetcher.Archive(rounds, lambda r: self._masks.get(r, 0), self._log.get)
            self.send(self._keys[peer], fetcher.serve(fetch, archive))
        if now_s >= self._status_s:
            self._status_s = now_s + limits.STATUS_S
            for peer in self._peers:
                self._driver.share_status(self._keys[peer])
        wake_s = now_s if more else min(self._status_s, self.consensus.deadline_s)
        return wake_s if wake_s <= now_s else max(wake_s, self.clock_s + _TIMER_S)

    # What the driver calls

    def append(self, records: list[LogRecord], sync: bool) -> None:
        """Once for each poll."""
        costs, world = self._costs, self._world
        self.clock_s += self._poll_s
        for record in records:
            size_bytes = len(codec.encode(record))
            if isinstance(record, Proposal):
                size_bytes += sum(map(world.sizes.__getitem__, record.body.payload))
                world.proposed_s[record.round, self.index] = self.clock_s
                world.top = max(world.top, record.round)
            elif isinstance(record, Vertex):
                round, source = ref = record.ref
                size_bytes += record.payload_bytes if source != self.index else 0
                self._log[ref], self._joined_s[ref] = record, self.clock_s
                self._masks[round] = self._masks.get(round, 0) | 1 << source
            self.clock_s += costs.append(size_bytes)
            self._unsynced_bytes += size_bytes
        if sync:
            self.clock_s += costs.sync_work(self._unsynced_bytes)
            self.wait(costs.sync_wait(self._unsynced_bytes))
            self._unsynced_bytes = 0

    def ask(self, question: Question, kind: type[R]) -> R:
        """A call is charged whole, as it was measured."""
        self.loop.running = Thread(self.loop)
        answer = self._enclave.answer(question)
        self.loop.running = self
        if isinstance(question, SignVertex):
            self.clock_s += self._costs.enclave_s(self._world.point.trusted, len(question.quorum))
        return cast(R, answer)

    def send(self, key: bytes | None, message: PeerMessage) -> None:
        world = self._world
        size_bytes = len(codec.encode(message))
        size_bytes += sum(vertex.payload_bytes for vertex in _vertices_in(message))
        cost_s, sent_bytes = self._costs.message(size_bytes), 0
        for peer in self._peers if key is None else (world.stage.genesis.indices[key],):
            other = world.replicas[peer]
            if other.is_up and (not self._attack or self._attack.outgoing(peer, message)):
                self.clock_s += cost_s
                sent_bytes += size_bytes
                arrives_s = world.network.arrival_s(self.index, peer, size_bytes, self.clock_s)
                other.post(arrives_s, other.receive, self.index, message, size_bytes)
        world.counts["sent"] += sent_bytes
        if isinstance(message, Fetched):
            world.counts["fetched"] += sent_bytes

    def _execute(self, commit: Commit, committed_s: float) -> None:
        world, costs = self._world, self._costs
        world.check_commit(self.index, self._position, commit)
        self._position += 1
        reply_s, arrival_s = costs.message(REPLY_BYTES), world.network.arrival_s
        for vertex in commit.vertices:
            world.counts["ordered"] += len(vertex.body.payload)
            for request in vertex.body.payload:
                if request in self._executed:  # Its signature is in the cache by now.
                    world.counts["repeated"] += 1
                    self.clock_s += costs.hash(world.sizes[request]) + reply_s
                    continue
                self._executed.add(request)
                flight = world.flights[request]
                self.clock_s += costs.execute(flight.calls * world.point.batch) + reply_s
                if self.clock_s < flight.settles_s:
                    end = flight.client.end
                    flight.replied(
                        self.index, arrival_s(self.index, end, REPLY_BYTES, self.clock_s)
                    )
            self._time_stages(vertex, committed_s)

    def _time_stages(self, vertex: Vertex, committed_s: float) -> None:
        world, ref = self._world, vertex.ref
        joined_s = self._joined_s.pop(ref, committed_s)
        arrived_s = min(joined_s, self._arrived_s.pop(ref, joined_s))
        if vertex.body.payload and self.is_correct and vertex.header.source != self.index:
            times_s = world.proposed_s[ref], arrived_s, joined_s, committed_s, self.clock_s
            world.counts["staged"] += 1
            for stage in range(len(world.stages_s)):
                world.stages_s[stage] += times_s[stage + 1] - times_s[stage]

    def _turn_hostile(self) -> None:
        stage, consensus, compose = self._world.stage, self.consensus, self.consensus.compose
        host: Any = SimpleNamespace(stage=stage, world=stage.world)
        self._attack = attack = Delivery(host)
        self.reaction_s = host.reaction_s

        def hostile(round: int, clock_ms: int) -> object:
            parents, body = compose(round, clock_ms)
            return attack.parents(consensus.dag, round, parents), body

        vars(consensus)["compose"] = hostile


def _vertices_in(message: PeerMessage) -> Iterable[Vertex]:
    if isinstance(message, Vertex):
        return (message,)
    if isinstance(message, Offer):
        return (message.vertex,)
    return message.vertices if isinstance(message, Fetched) else ()
