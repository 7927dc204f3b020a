"""What hostile hosts try. All of them act in concert, and tell each other the truth."""

from collections import deque
from collections.abc import Iterable
from itertools import islice

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.messages import Ack, Certified, Fetch, Fetched, Offer, Status
from fides_bft.consensus.vertex import Body, Vertex, VertexRef
from fides_bft.enclave.calls import SignedHeader, SignVertex
from fides_bft.enclave.committee import COIN_DEPTH
from fides_bft.errors import EnclaveRefused, ProtocolError
from fides_bft.replica.execution.divergence import CommitDigests
from fides_bft.replica.ports import EpochRange, PeerMessage
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host, vertex_in
from fides_bft.wire import requests
from fides_bft.wire.checkpoints import Block, Certificate, CheckpointStatus, GetBlock, Vote
from fides_bft.wire.requests import Cause, Outcome, Reply, Request


class Attack:
    """By default each hook changes nothing."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.cluster = host.cluster
        self.world = host.world
        self.random = host.world.random

    def parents(self, dag: Dag, round: int, parents: int) -> int:
        return parents

    def body(self, dag: Dag, round: int, body: Body) -> Body:
        return body

    def overhear(self, message: PeerMessage) -> None:
        pass

    def made(self, message: PeerMessage) -> None:
        """By its own node, before any attack has touched it."""

    def answer(self, message: PeerMessage) -> PeerMessage | None:
        """In place of its node."""
        return None

    def wait_s(self, peer: int | None, message: object) -> float:
        """Before it passes on a message to a peer, or for None a request or a reply."""
        return 0.0

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        return [message]

    def admits(self, request: Request) -> bool:
        return True

    def replies(self, reply: Reply) -> Iterable[Reply]:
        return [reply]

    def position(self, position: int | None) -> int | None:
        return position

    def is_accomplice(self, member: int) -> bool:
        return member < self.cluster.scenario.hostile

    def quorum_avoiding(self, dag: Dag, unwanted: int, parents: int) -> int:
        ranked = sorted(bits(parents), key=lambda s: (unwanted >> s & 1, not self.is_accomplice(s)))
        return sum(1 << source for source in ranked[: dag.committee.quorum])


class Silence(Attack):
    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        return []

    def replies(self, reply: Reply) -> Iterable[Reply]:
        return []


class Delivery(Attack):
    """The paper's attack: each vertex goes to only f+1 replicas, and cites around the leader."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        host.reaction_s = 0.1 * self.cluster.network.mean_delay_s  # To have parents to choose from.

    def parents(self, dag: Dag, round: int, parents: int) -> int:
        slot = next(self.cluster.rule.slots(dag.cursor))
        # Where the coin hides the leader, any correct member may be it.
        leader = (
            self.cluster.scenario.hostile + slot.round % 2 if slot.leader is None else slot.leader
        )
        reaching = dag.reaching((slot.round, leader), round - 1) if slot.round < round else 0
        return self.quorum_avoiding(dag, reaching, parents)

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        is_shown = (
            peer <= self.cluster.genesis.committee.size - self.cluster.genesis.committee.quorum
        )
        left_out = not is_shown and isinstance(message, Vertex | Certified | Fetched)
        return [] if left_out else [message]


class EarlyCoin(Attack):
    """Reads each coin as soon as its own enclave opens it, and then works against the leader: it
    cites around it, keeps back its own support, and slows down all that reaches the leader.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._targets: deque[VertexRef] = deque(maxlen=2)
        self.cluster.network.schedules[type(self)] = self._hold_s

    def parents(self, dag: Dag, round: int, parents: int) -> int:
        # The vertex that it is about to sign shows the coin, or does with one correct share more.
        epoch = self.cluster.oracle.epochs[
            min(dag.committee.epoch, self.cluster.oracle.latest.number)
        ]
        for slot in islice(self.cluster.rule.slots(dag.cursor), 8):
            if slot.leader is None and slot.round + slot.coin_depth + 1 == round:
                self._targets.append((slot.round, self.cluster.leader(epoch, slot) or 0))
                self.world.marks["early coin"] += 1
        return self.quorum_avoiding(dag, self._reaching(dag, round - 1), parents)

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        is_kept = not self.is_accomplice(peer) and self._supports(vertex_in(message))
        return [] if is_kept else [message]

    def _hold_s(self, sender: int, receiver: int, message: object) -> float:
        slowed = not self.is_accomplice(receiver) and self._supports(vertex_in(message))
        return 3 * self.cluster.network.mean_delay_s if slowed else 0.0

    def _supports(self, vertex: Vertex | None) -> bool:
        if not (self.host.node and self.host.node.driver and vertex):
            return False
        reaching = self._reaching(self.host.consensus.dag, vertex.header.round - 1)
        return reaching & unpack_mask(vertex.header.parents) != 0

    def _reaching(self, dag: Dag, round: int) -> int:
        """The vertices of this round that reach a leader whose support is not yet settled."""
        mask = 0
        for target in self._targets:
            if target[0] < round <= target[0] + COIN_DEPTH:
                mask |= dag.reaching(target, round)
        return mask


class Withholding(Attack):
    """Keeps back vertices, which its later ones then cite, and blocks, fetches and replies."""

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if isinstance(message, Fetched) and self.world.chance(0.5):
            return [Fetched(message.epoch, message.vertices[1:], (1, 0))]
        kept = isinstance(
            message, Vertex | Offer | Ack | Certified | Fetched | Block
        ) and self.world.chance(0.5)
        return [] if kept and not self.is_accomplice(peer) else [message]

    def replies(self, reply: Reply) -> Iterable[Reply]:
        return [] if self.world.chance(0.7) else [reply]


class Equivocation(Attack):
    """Asks its enclave for a second vertex and an early coin, then passes off a twin anyway."""

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if not (isinstance(message, Vertex) and message is self.host.last_vertex and peer % 2):
            return [message]
        header, twin = message.header, replace(message.body, payload=(b"twin",))
        if twin == message.body:  # It has repeated an accomplice's twin.
            return [message]
        found = [
            self.host.consensus.dag.get((header.round - 1, s))
            for s in bits(unpack_mask(header.parents))
        ]
        quorum = tuple(joined.header for joined in found if joined)
        for call in (
            SignVertex(header.round - 1, quorum, twin.digest()),
            SignVertex(header.round, (header,), twin.digest()),
        )[: 1 + (self.cluster.charter.trusted != "mc")]:
            try:
                if self.host.enclave.ask(call, SignedHeader):
                    raise Violation(Failure.BREACH, f"an enclave granted {call}")
            except EnclaveRefused:
                self.world.marks["enclave refusal"] += 1
        forged = replace(header, body_digest=twin.digest())
        return [Vertex(header, twin), Vertex(forged, twin), message]


class Phantoms(Attack):
    """Cites vertices that do not exist, some so old that they count as there once time passes."""

    def body(self, dag: Dag, round: int, body: Body) -> Body:
        absent = [
            (older, source)
            for older in range(max(1, round - dag.horizon + 1), round - 1)
            for source in range(dag.committee.size)
            if dag.get((older, source)) is None
        ]
        if not absent or self.world.chance(0.6):
            return body
        self.world.marks["phantom edge"] += 1
        edge = self.random.choice((absent[0], self.random.choice(absent), (round + 5, 0)))
        return replace(body, weak_edges=(*body.weak_edges, edge))


class Flood(Attack):
    """Sends old vertices, greedy fetches, false claims and junk along with its messages."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._seen: deque[PeerMessage] = deque(maxlen=64)

    def overhear(self, message: PeerMessage) -> None:
        if isinstance(
            message, Vertex | Offer | Ack | Certified | CheckpointStatus | Block | GetBlock
        ):
            self._seen.append(message)

    def body(self, dag: Dag, round: int, body: Body) -> Body:
        junk = [self.random.randbytes(20) for _ in range(self.random.randrange(8))]
        return replace(body, payload=(*body.payload, *junk)[: limits.VERTEX_REQUESTS])

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if not isinstance(message, Status) or self.is_accomplice(peer):
            return [message]
        large = self.random.choice((1, 10**6, 2**62, -1))
        epoch = self.random.choice((message.epoch, message.epoch, 0, large))
        extra: list[PeerMessage] = [
            EpochRange(large, 0),
            Fetch(epoch, (self.random.choice((0, message.top, large)), 0), ()),
            Status(epoch, large, b"\xff" * 16, large, None, large),
            Fetched(epoch, (), (large, large)),
            GetBlock(bytes(32), large),
            *self.random.sample(self._seen, min(4, len(self._seen))),
        ]
        return [*extra, message, *extra]


class Forgery(Attack):
    """Proposes other clients' requests again, as they were and altered."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._seen: list[Request] = []

    def overhear(self, message: PeerMessage) -> None:
        vertex = vertex_in(message)
        for entry in vertex.body.payload[:1] if vertex else ():
            try:
                self._seen.append(codec.decode(requests.REQUEST, entry))
            except ProtocolError:
                continue

    def body(self, dag: Dag, round: int, body: Body) -> Body:
        if not self._seen or self.world.chance(0.5):
            return body
        self.world.marks["replayed request"] += 1
        real, own = self.random.choice(self._seen), self.cluster.identities[self.host.index]
        stolen = replace(real, client=own.key, commands=codec.encode([b"forged"]))
        forged = self.random.choice(
            (
                replace(real, commands=stolen.commands),
                replace(real, number=real.number + 1),
                replace(stolen, signature=own.sign(stolen.statement(self.cluster.genesis.cluster))),
            )
        )
        payload = (codec.encode(forged), codec.encode(real), *body.payload)
        return replace(body, payload=payload[: limits.VERTEX_REQUESTS])


class Censorship(Attack):
    """Takes two of the clients' requests without a word, and never proposes them."""

    def admits(self, request: Request) -> bool:
        admitted = request.client == self.cluster.client_keys[0].key
        self.world.marks["censored request"] += not admitted
        return admitted


class Lies(Attack):
    """Lies in replies, timestamps, coin shares, digests, votes and snapshots, all liars alike."""

    def body(self, dag: Dag, round: int, body: Body) -> Body:
        share = body.extension
        # With the counter, a wrong share would only have its vertex refused.
        if share and not dag.committee.trusts("mc") and self.world.chance(0.5):
            share = self.random.choice((self.host.consensus.coin.share(round + 1), bytes(48)))
            self.world.marks["wrong share"] += 1
        return replace(body, timestamp_ms=self.random.choice((0, 2**62)), extension=share)

    def replies(self, reply: Reply) -> Iterable[Reply]:
        lies = (
            codec.encode(Outcome([b"0"] * 8)),
            requests.refusal(Cause.EXPIRED, "expired"),
            requests.refusal(Cause.REJECTED, "rejected"),
        )
        lie = replace(
            reply, position=self.position(0) or 0, outcome=lies[reply.request[0] % len(lies)]
        )
        return [lie, lie]

    def position(self, position: int | None) -> int | None:
        return self.random.choice((0, 2**62))

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if self.is_accomplice(peer):
            return [message]
        if isinstance(message, Block):
            self.world.marks["wrong block"] += 1
            return [replace(message, data=message.data[::-1] + b"!")]
        if isinstance(message, CommitDigests):
            return [replace(message, marks=(b"untrue",) * len(message.marks))]
        if isinstance(message, Status):
            modest = replace(message, top=0, anchor=0) if self.world.chance(0.5) else message
            return [replace(modest, yours=None)]
        if isinstance(message, CheckpointStatus) and message.votes:
            return [self._false_checkpoint_status(message)]
        return [message]

    def _false_checkpoint_status(self, true: CheckpointStatus) -> CheckpointStatus:
        false = replace(true.votes[-1].checkpoint, digest=crypto.digest("lie"))
        epoch = self.cluster.oracle.epochs[min(false.epoch, self.cluster.oracle.latest.number)]
        signers = self.cluster.identities[: self.cluster.scenario.hostile]
        signatures = {signer.key: signer.sign(false.statement(epoch)) for signer in signers}
        votes = (*true.votes[:-1], Vote(false, signatures[self.host.key]))
        thin = Certificate.of(false, epoch, signatures)
        return CheckpointStatus(
            (2**62, 0), votes, thin if self.world.chance(0.3) else true.certificate
        )
