"""Real equivocation, which hosts are capable of where no counter is trusted."""

from collections import deque
from collections.abc import Iterable

from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.consensus.certified import acknowledgement
from fides_bft.consensus.messages import Ack, Offer, Status
from fides_bft.consensus.vertex import Acks, Vertex
from fides_bft.replica.ports import PeerMessage
from fides_bft.sim.attacks import Attack
from fides_bft.sim.host import Host


class Twins(Attack):
    """Offers half of its peers one vertex and the rest another, and goes on offering both to all
    in case one forgets. Its accomplices acknowledge both, and it publishes whichever is certified.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._pairs: deque[tuple[Vertex, Vertex]] = deque(maxlen=4)
        self._acks: dict[bytes, tuple[Vertex, dict[bytes, bytes]]] = {}

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if isinstance(message, Offer) and message.vertex is self.host.last_vertex:
            if not self._pairs or self._pairs[-1][0] != message.vertex:
                self._pairs.append(
                    (self._canvass(message.vertex), self._canvass(self._twin(message.vertex)))
                )
                self.world.marks["twin offered"] += 1
            return [Offer(self._pairs[-1][peer % 2])]
        if isinstance(message, Status) and self._pairs:
            return [Offer(self.random.choice(pair)) for pair in self._pairs] + [message]
        return [message]

    def overhear(self, message: PeerMessage) -> None:
        driver = self.host.node and self.host.node.driver
        if not (driver and isinstance(message, Ack) and message.digest in self._acks):
            return
        (vertex, acks), statement = self._acks[message.digest], acknowledgement(message.digest)
        for key in driver.epoch.indices:
            if crypto.verify(key, statement, message.signature):
                acks[key] = message.signature
        if vertex.epoch == driver.epoch.number and len(acks) >= driver.epoch.committee.quorum:
            del self._acks[message.digest]
            certified = replace(vertex, acks=Acks(*driver.epoch.tally(acks)))
            self.world.marks["twin certified"] += 1
            self.host.send(None, certified)
            self.world.after(0, lambda: self._take(certified))

    def _take(self, certified: Vertex) -> None:
        """So that our own node goes on from it."""
        node = self.host.node
        if node and node.driver and node.driver.epoch.number == certified.epoch:
            node.driver.consensus.replay(certified)
            self.host.wake()

    def _twin(self, vertex: Vertex) -> Vertex:
        body = replace(vertex.body, timestamp_ms=vertex.body.timestamp_ms ^ 1)
        header = replace(vertex.header, body_digest=body.digest())
        return Vertex(
            self.host.consensus.dag.committee.signed(header, self.host.enclave.signer), body
        )

    def _canvass(self, vertex: Vertex) -> Vertex:
        committee = self.host.consensus.dag.committee
        digest, epoch = committee.digest(vertex.header), self.cluster.oracle.epochs[-1]
        accomplices = self.cluster.identities[: self.cluster.scenario.hostile]
        listed = (signer for signer in accomplices if signer.key in epoch.indices)
        self._acks[digest] = vertex, {s.key: s.sign(acknowledgement(digest)) for s in listed}
        return vertex
