"""One simulated machine: a real node and a real enclave, which can crash between any two steps."""

import logging
import re
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from fides_bft import limits
from fides_bft.base import codec, versions
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.messages import Certified, Fetched, Offer
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import ConsensusVariant
from fides_bft.consensus.vertex import Vertex
from fides_bft.errors import Halt, ProtocolError, Rejected
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.continuity import record_new_member
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.node import Node
from fides_bft.replica.ports import PeerMessage, Ports
from fides_bft.replica.reconfiguration.auto_voter import governance_request
from fides_bft.replica.startup import create_dag_store
from fides_bft.sim import bounds
from fides_bft.sim.app import SimApps, SimStopwatch
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.environment import Environment
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.oracle import START_MS
from fides_bft.sim.replica_checks import ReplicaChecks
from fides_bft.sim.world import Alarm
from fides_bft.wire import requests
from fides_bft.wire.governance import Approve, ReadyVote, Withdraw
from fides_bft.wire.requests import Reply, Request, Route

FROM_PEER: "codec.Decoder[PeerMessage]" = codec.Decoder(PeerMessage)
_STEP_S = 0.0001  # Without it a lone replica would make rounds in no time.


Decline = Callable[[bytes, str], None]


def vertex_in(message: object) -> Vertex | None:
    """One that is broadcast, certified or not."""
    if isinstance(message, Offer):
        return message.vertex
    return message if isinstance(message, Vertex) else None


class _Crash(BaseException):
    pass


class _Marker(logging.Logger):
    """Counts what a node logs, by the start of its template."""

    def __init__(self, cluster: "Environment[Host]") -> None:
        super().__init__("sim")
        self._marks = cluster.world.marks

    def handle(self, record: logging.LogRecord) -> None:
        if topic := re.split("[%:,]", str(record.msg))[0].strip():
            self._marks[topic] += 1


class Host:
    is_correct = True
    is_forked = False
    """Whether it follows a false chain of epochs. It then has no peers, and is never restarted."""

    def __init__(self, cluster: "Environment[Host]", index: int, trusted_epoch: Epoch) -> None:
        self.cluster = cluster
        self.world = cluster.world
        self.index = index
        self.key = cluster.identities[index].key
        self.trusted_epoch = trusted_epoch
        self.protocol = cluster.protocol.consensus
        self.enclave = cluster.enclaves[index]
        self.enclave_outlives: Callable[[], bool] = lambda: False
        """Asked at each crash."""
        self.node: Node | None = None
        self.life = 0
        """Counts starts. A message sent to or from an earlier life is lost with its link."""
        self.crash_after_steps: int | None = None
        self.crash_cuts_power = True
        self.on_step: Callable[[Host], None] | None = None
        self.after_crash: Callable[[Host], None] | None = None
        """Called once."""
        self.reaction_s = max(
            _STEP_S, cluster.scenario.reaction_delays * cluster.network.mean_delay_s
        )
        self.last_vertex: Vertex | None = None
        """The latest of its own that it has broadcast."""
        self.checks = ReplicaChecks(self)
        self.disk = SimDisk(self.world, self._step_taken)
        scenario = cluster.scenario
        self.apps = SimApps(
            self.world, scenario.durable, scenario.ballast_bytes, scenario.query_tick_s > 0
        )
        self._alarm = Alarm(self.world, self._step)
        self.enclave.before_call = self._step_taken
        self._linked: set[bytes] = set()
        if self.key in trusted_epoch.indices:
            create_dag_store(trusted_epoch, cluster.identities[index], self.disk)
        else:
            record_new_member(trusted_epoch, cluster.identities[index], self.disk)

    @property
    def consensus(self) -> Consensus:
        if not (self.node and self.node.driver):
            raise Violation(Failure.STALL, f"replica {self.index} follows no epoch")
        return self.node.driver.consensus

    def has_enclave_of(self, epoch: Epoch) -> bool:
        identity = self.enclave.identity
        return identity is not None and identity.signing_key == epoch.member(self.key).enclave_key

    def is_linked_to(self, other: "Host") -> bool:
        """Whether both are up, and each admits the other."""
        return other.key in self._linked and self.key in other._linked

    def start(self) -> None:
        if self.node is None and not self.is_forked:
            self.life += 1
            self.checks = ReplicaChecks(self)
            self._guarded(self._start)

    def crash(self, cut_power: bool) -> None:
        self.node = self.crash_after_steps = None
        self._linked = set()
        self.cluster.network.bandwidth.close(self.index)
        self.world.marks["crash"] += 1
        if not self.enclave_outlives():
            self.enclave.stop()
        self.apps.crash()
        if cut_power:
            self.disk.lose_power()
        self.skipped()
        after_crash, self.after_crash = self.after_crash, None
        if after_crash:
            after_crash(self)

    def lose_data(self) -> None:
        self.crash(cut_power=False)
        self.cluster.lost_data.add(self)
        self.disk.replace_with({})
        self.apps.blank()

    def greet(self, peer: "Host") -> None:
        if (node := self.node) and self.is_linked_to(peer):
            self._guarded(lambda: node.connected(peer.key, versions.LATEST))

    def wake(self) -> None:
        self._alarm.set(self.world.now_s + self.reaction_s)

    def address_governance(self, command: Approve | Withdraw | ReadyVote) -> None:
        if request := self.governance_request(command):
            self.submit(request, lambda *_: None)

    def governance_request(self, command: Approve | Withdraw | ReadyVote) -> Request | None:
        """As its operator would sign it now."""
        node, signer = self.node, self.cluster.identities[self.index]
        if not (node and (epoch := node.epoch_store.chain.get(node.progress.epoch))):
            return None
        in_turn = node.governance.sequenced(epoch, self.key, command)
        return governance_request(signer, epoch.cluster, in_turn, node.progress.position)

    def approve_upgrade(self) -> None:
        if node := self.node:
            self._guarded(lambda: node.upgrade.approve(True))
            self.wake()

    def submit(self, request: Request, decline: Decline) -> None:
        for watch in self.cluster.on_request:
            watch(self, request)
        if self.node:
            try:
                self.node.submit(request)
            except Rejected as error:
                statement = request.statement(self.trusted_epoch.cluster)
                decline(requests.request_id(statement, request.signature), str(error))
            self.wake()

    def receive(self, sender: "Host", message: PeerMessage) -> None:
        if node := self.node:
            try:
                self._guarded(lambda: node.receive(sender.key, message, self.world.now_s))
            except ProtocolError as error:
                if sender.is_correct:
                    raise Violation(
                        Failure.BREACH, f"replica {sender.index} was refused: {error}"
                    ) from error
                self.world.marks["refused message"] += 1
            self.wake()

    # The node's ports

    def remember(self, successors: list[Epoch]) -> None:
        self._step_taken()
        self.trusted_epoch = successors[-1]

    def membership_changed(self) -> None:
        if self.node is None:
            return
        epoch_store = self.node.epoch_store
        if self.is_correct:
            for number in range(len(self.cluster.oracle.epochs) - 1, epoch_store.latest.number + 1):
                if epoch := epoch_store.chain.get(number):
                    self.cluster.oracle.learnt(self.index, epoch)
            self.cluster.oracle.learnt(self.index, epoch_store.latest)
        before, self._linked = self._linked, set(epoch_store.peers)
        for key in epoch_store.peers:
            if key not in before:
                other = self.cluster.hosts[self.cluster.numbers[key]]
                self.world.after(0, partial(self.greet, other))
                self.world.after(0, partial(other.greet, self))

    def clock_ms(self) -> int:
        return START_MS + int(1000 * self.world.now_s)

    def send(self, peer: bytes | None, message: PeerMessage) -> None:
        cluster = self.cluster
        if self.is_forked:
            return
        if (own := vertex_in(message)) and self.node and self.node.driver:
            self.last_vertex = own
            cluster.oracle.created(own)
            if own.body.weak_edges:
                self.world.marks["weak edge"] += 1
            if isinstance(message, Vertex):
                digest = self.node.driver.epoch.committee.digest(own.header)
                cluster.oracle.published((own.epoch, *own.ref), digest)
        elif isinstance(message, Certified):
            cluster.oracle.published(
                (message.epoch, message.round, self.consensus.me), message.digest
            )
        if self.is_correct and self.node:
            self.checks.sends(message)
            bounds.mark_reached(self, message)
        for other in cluster.hosts if peer is None else (cluster.hosts[cluster.numbers[peer]],):
            if self.is_linked_to(other):
                self._step_taken()
                if self.is_correct and isinstance(message, Vertex | Fetched):
                    for vertex in (message,) if isinstance(message, Vertex) else message.vertices:
                        cluster.oracle.sent(vertex, other.key)
                self.transmit(other.index, message)

    def transmit(self, peer: int, message: PeerMessage) -> None:
        network, receiver = self.cluster.network, self.cluster.hosts[peer]
        data = codec.encode(message)
        if len(data) > limits.FRAME_BYTES:
            raise Violation(
                Failure.BREACH, f"replica {self.index} made a frame of {len(data)} bytes"
            )
        queued_s = network.bandwidth.enqueue((self.index, peer), len(data))
        if queued_s is not None and not network.drops(self.index, peer):
            if receiver.is_correct:
                receiver.checks.is_sent(self, message)
            deliver = partial(self._deliver, receiver, (self.life, receiver.life), data)
            held_s = sum(hold(self.index, peer, message) for hold in network.schedules.values())
            self.world.after(queued_s + network.delay_s(self.index, peer) + held_s, deliver)

    def reply(self, route: Route, reply: Reply) -> None:
        self._step_taken()
        for watch in self.cluster.on_reply:
            watch(self, route, reply)
        for client in self.cluster.clients:
            if client.route == route:
                if self.is_correct and self.node:
                    self.checks.replies(reply)
                    bounds.mark_reached(self, reply)
                client.deliver(self.index, reply)

    def skipped(self) -> None:
        for client in self.cluster.clients:
            client.disconnect(self.index)

    def position(self) -> int | None:
        """What a client's heartbeat says."""
        return self.node.progress.position if self.node else None

    def committed(self, commit: Commit, progress: Progress) -> None:
        if self.is_correct:
            self.cluster.oracle.committed(self.index, commit, progress)

    # Running

    def _start(self) -> None:
        cluster = self.cluster
        self.enclave.start()
        identity, logger = cluster.identities[self.index], _Marker(cluster)
        ports = Ports(
            self.trusted_epoch,
            self.remember,
            identity,
            self.disk,
            self.enclave,
            self.apps,
            self,
            logger,
            SimStopwatch(cluster.scenario.query_tick_s),
        )
        node = Node(
            ports, ConsensusVariant(cast(type[Consensus], self._make_consensus), cluster.rule)
        )
        node.replay()
        node.begin(self.world.now_s)
        self.node = node
        self._alarm.set(self.world.now_s)
        self.membership_changed()

    def _make_consensus(self, *arguments: Any) -> Consensus:
        consensus = self.protocol(*arguments)
        consensus.pacemaker.leader_wait = self.cluster.scenario.leader_wait
        return consensus

    def _deliver(self, receiver: "Host", lives: tuple[int, int], data: bytes) -> None:
        if lives == (self.life, receiver.life) and self.key in receiver._linked:
            try:
                message = codec.decode(FROM_PEER, data)
            except ProtocolError as error:
                if self.is_correct:
                    raise Violation(
                        Failure.BREACH, f"replica {self.index} sent a {error}"
                    ) from error
                self.world.marks["refused message"] += 1
            else:
                receiver.receive(self, message)

    def _step(self) -> None:
        if node := self.node:
            now_s = self.world.now_s
            self._guarded(
                lambda: self._alarm.set(max(node.step(now_s, self.clock_ms()), now_s + _STEP_S))
            )
            if self.is_correct and self.life > 1:
                self.checks.check_amnesia_recovery()

    def _guarded(self, action: Callable[[], None]) -> None:
        self.disk.has_failed = False
        try:
            action()
        except _Crash:
            self.world.marks["crash within a step"] += 1
            self.crash(self.crash_cuts_power)
        except Halt as halt:
            if not self.disk.has_failed:
                raise Violation(Failure.HALT, f"replica {self.index} halted: {halt}") from halt
            self.crash(cut_power=False)

    def _step_taken(self) -> None:
        if self.on_step:
            self.on_step(self)
        if self.crash_after_steps is not None:
            self.crash_after_steps -= 1
            if self.crash_after_steps < 0:
                raise _Crash
