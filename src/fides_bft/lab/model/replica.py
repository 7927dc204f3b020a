"""A modelled machine: a real `EpochDriver`, with fakes for its disk, enclave link and outbox."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.consensus import fetcher
from fides_bft.consensus.messages import (
    Certified,
    Conflict,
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
from fides_bft.enclave.calls import Question, SignedHeader, SignVertex
from fides_bft.lab.model.client import REPLY_BYTES
from fides_bft.lab.model.costs import setup_name
from fides_bft.lab.model.protocol import MakeConsensus
from fides_bft.lab.model.world import Machine, World
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.sim.attacks import Delivery
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.host import Host
from fides_bft.storage.disk import Disk

R = TypeVar("R")

_TIMER_S = 0.001  # The least that the server's timer waits.


class _DagStore:
    """It is never lost, and nobody here equivocates."""

    def __init__(self, world: World, owner: Machine) -> None:
        self._world, self._owner = world, owner
        point = world.point
        self._poll_s = world.costs.poll[setup_name(point.ordering, point.trusted)](point.replicas)
        self.top = self._unsynced_bytes = 0
        self.signed: int | None = 0
        self.last_proposal: Proposal | None = None
        self.conflict: Conflict | None = None
        self.joined_s: dict[VertexRef, float] = {}
        self._vertices: dict[VertexRef, Vertex] = {}
        self._masks: dict[int, int] = {}

    def append(self, records: list[LogRecord], sync: bool) -> None:
        """Once for each poll."""
        owner, world, costs = self._owner, self._world, self._world.costs
        owner.clock_s += self._poll_s
        for record in records:
            size_bytes = len(codec.encode(record))
            if isinstance(record, Proposal):
                size_bytes += record.body.payload_bytes
                world.proposed_s[record.round, owner.index] = owner.clock_s
                world.top = max(world.top, record.round)
            elif isinstance(record, Vertex):
                round, source = ref = record.ref
                size_bytes += record.payload_bytes if source != owner.index else 0
                self._vertices[ref], self.joined_s[ref] = record, owner.clock_s
                self._masks[round] = self._masks.get(round, 0) | 1 << source
                self.top = max(self.top, round)
            owner.clock_s += costs.append(size_bytes)
            self._unsynced_bytes += size_bytes
        if sync:
            owner.clock_s += costs.sync_work(self._unsynced_bytes)
            owner.wait(costs.sync_wait(self._unsynced_bytes))
            self._unsynced_bytes = 0

    def sources(self, round: int) -> int:
        return self._masks.get(round, 0)

    def read(self, ref: VertexRef) -> Vertex | None:
        return self._vertices.get(ref)

    def close(self) -> None:
        pass


class _Ports(NamedTuple):
    identity: crypto.Signer
    disk: Disk
    enclave: "Replica"
    outbox: "Replica"


class Replica(Machine):
    def __init__(self, world: World, index: int, make_consensus: MakeConsensus) -> None:
        super().__init__(world.loop)
        self._world, self.index = world, index
        point, cluster = world.point, world.cluster
        self._costs = costs = world.costs
        self.is_correct = index not in point.faulty_indices
        name = setup_name(point.ordering, point.trusted)
        self._receive_s = costs.receive[name](point.replicas)
        self._enclave = cluster.enclaves[index].core
        self.identity, self.generation = self._enclave.identity, 0
        self._keys = [member.key for member in cluster.genesis.members]
        self._peers = [*range(index + 1, point.replicas), *range(index)]
        self._dag_store = _DagStore(world, self)
        self._position = 0
        self._status_s = limits.STATUS_S * index / point.replicas
        self._to_serve: dict[int, Fetch | FetchPage] = {}
        self._executed: set[bytes] = set()
        self._arrived_s: dict[VertexRef, float] = {}
        self._attack: Delivery | None = None
        if not self.is_correct and point.fault == "delivery":
            host = Host(cluster, index, cluster.genesis)
            self._attack = Delivery(host)
            self.reaction_s = host.reaction_s

        self.consensus = make_consensus(index, self._attack)
        ports = _Ports(cluster.identities[index], SimDisk(cluster.world), self, self)
        self._driver = EpochDriver(ports, cluster.genesis, self._dag_store, self.consensus)
        self.consensus.amnesia.skip(0)
        if self.is_correct or point.fault != "leaders":  # Else it does all but propose.
            self._driver.attach_enclave()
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
            archive = fetcher.Archive(rounds, self._dag_store.sources, self._dag_store.read)
            self.send(self._keys[peer], fetcher.serve(fetch, archive))
        if now_s >= self._status_s:
            self._status_s = now_s + limits.STATUS_S
            for peer in self._peers:
                self._driver.share_status(self._keys[peer])
        wake_s = now_s if more else min(self._status_s, self.consensus.deadline_s)
        return wake_s if wake_s <= now_s else max(wake_s, self.clock_s + _TIMER_S)

    # What the driver calls

    def ask(self, question: Question, kind: type[R]) -> R | None:
        """A call is charged whole, as it was measured."""
        answer, cluster = self._enclave.answer(question), self._world.cluster
        if isinstance(question, SignVertex) and isinstance(answer, SignedHeader):
            self.clock_s += self._costs.enclave_s(self._world.point.trusted, len(question.quorum))
            # Into this process's cache, so that no timing of a peer's `receive` includes the check.
            committee = cluster.genesis.committee
            committee.is_authentic(answer.header, committee.digest(answer.header))
        return answer if isinstance(answer, kind) else None

    def send(self, key: bytes | None, message: PeerMessage) -> None:
        world = self._world
        size_bytes = len(codec.encode(message))
        size_bytes += sum(vertex.payload_bytes for vertex in _vertices_in(message))
        cost_s, sent_bytes = self._costs.message(size_bytes), 0
        for peer in self._peers if key is None else (world.cluster.genesis.indices[key],):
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
                    arrives_s = arrival_s(self.index, flight.end, REPLY_BYTES, self.clock_s)
                    flight.replied(self.index, arrives_s, world.point.f)
            self._time_stages(vertex, committed_s)

    def _time_stages(self, vertex: Vertex, committed_s: float) -> None:
        world, ref = self._world, vertex.ref
        joined_s = self._dag_store.joined_s.pop(ref, committed_s)
        arrived_s = min(joined_s, self._arrived_s.pop(ref, joined_s))
        if vertex.body.payload and self.is_correct and vertex.header.source != self.index:
            times_s = world.proposed_s[ref], arrived_s, joined_s, committed_s, self.clock_s
            world.counts["staged"] += 1
            for stage in range(len(world.stages_s)):
                world.stages_s[stage] += times_s[stage + 1] - times_s[stage]


def _vertices_in(message: PeerMessage) -> Iterable[Vertex]:
    if isinstance(message, Vertex):
        return (message,)
    if isinstance(message, Offer):
        return (message.vertex,)
    return message.vertices if isinstance(message, Fetched) else ()
