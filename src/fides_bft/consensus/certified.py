"""The protocol with no trusted counter: a quorum's acknowledgements certify each vertex.

A proposer offers its vertex to all. A correct member acknowledges it once it holds all that it
cites, and never acknowledges another for that round and source. Any two quorums of n-f share a
correct member, so at most one is certified, and from there all is as with the counter.

A member acknowledges each source's rounds in rising order, so it need remember only the last. That
is synced before the acknowledgement leaves.
"""

import math
from collections import defaultdict, deque

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import bits, pack_mask, unpack_mask
from fides_bft.consensus.core import Consensus, Start
from fides_bft.consensus.fetcher import Claim
from fides_bft.consensus.messages import (
    Ack,
    Acknowledged,
    AllAcknowledged,
    Certified,
    DagMessage,
    Offer,
    Status,
)
from fides_bft.consensus.rules import Rule
from fides_bft.consensus.vertex import Acks, Vertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.errors import ProtocolError
from fides_bft.membership.epoch import Epoch


def acknowledgement(vertex_digest: bytes) -> bytes:
    return crypto.digest("acknowledgement", vertex_digest)


class CertifiedConsensus(Consensus):
    def __init__(self, epoch: Epoch, identity: crypto.Signer, rule: Rule, start: Start) -> None:
        super().__init__(epoch, identity, rule, start)
        self._identity = identity
        self._acknowledged = None if start.acknowledged is None else dict(start.acknowledged)
        """The last for each source. None while we cannot tell, as after losing the log."""
        if self._acknowledged is None:
            self.amnesia.forget()
        self._offers: dict[int, deque[tuple[Vertex, bytes]]] = defaultdict(lambda: deque(maxlen=2))
        """Each peer's latest two, with their digests: a certificate may come after the next."""
        self._unanswered: set[int] = set()
        self._own: tuple[Vertex, bytes] | None = None
        self._acks: dict[bytes, bytes] = {}
        self._own_since_s: float | None = None
        self._offered_s: dict[int, float] = {}
        self._give_up_s = math.inf

    @property
    def deadline_s(self) -> float:
        return min(super().deadline_s, math.inf if self.has_ended else self._give_up_s)

    @property
    def sits_out(self) -> bool:
        return self._own is None and super().sits_out

    def receive(self, peer: int, message: DagMessage, now_s: float) -> None:
        if self.has_ended:
            return
        if isinstance(message, Offer):
            self._receive_offer(peer, message.vertex, now_s)
        elif isinstance(message, Ack):
            self._receive_ack(peer, message)
        elif isinstance(message, Certified):
            self._receive_certificate(peer, message, now_s)
        else:
            super().receive(peer, message, now_s)
            if isinstance(message, Status):
                self._offer_again(peer, now_s)

    def on_signed(self, header: VertexHeader) -> None:
        own = self._signed(header)
        if self._known(header) is None:  # Else it was certified in our last life.
            digest = self._committee.digest(header)
            self._own, self._own_since_s = (own, digest), None
            self._acks = {self._identity.key: self._identity.sign(acknowledgement(digest))}
            self._batch.sends.append((None, Offer(own)))
            self.offered(own, digest)

    def offered(self, vertex: Vertex, digest: bytes) -> None:
        """Hear of each valid offer, ours too. Commit rules that count them override this."""

    # As a proposer

    def _ask_enclave(self, now_s: float, clock_ms: int) -> None:
        """One offer at a time, or a distant member would never see one of its own certified."""
        if self._own and self._known(self._own[0].header):
            self._own = None
        if self._own:
            own = self._own[0]
            self._own_since_s = now_s if self._own_since_s is None else self._own_since_s
            if self.dag.quorum_round < own.header.round:
                return
            # The round is done without it. Those who must acknowledge it may be unable to.
            give_up_s = self._own_since_s + limits.OFFER_S + 4 * self.pacemaker.delay_s
            if now_s < give_up_s and own.header.round > self.dag.floor:
                self._give_up_s = give_up_s
                return
            self.mempool.put_back(own.body.payload)
            self._own = None
        super()._ask_enclave(now_s, clock_ms)

    def _is_wanted(self) -> bool:
        """An offer begins a round, two delays before its vertex joins."""
        begun = self.dag.quorum_round + 1
        offers = (held[-1][0] for held in self._offers.values() if held)
        return any(offer.header.round == begun for offer in offers) or super()._is_wanted()

    def _offer_again(self, peer: int, now_s: float) -> None:
        since_s = self._own_since_s
        is_late = since_s is not None and now_s - since_s > 2 * self.pacemaker.delay_s
        is_due = is_late and now_s >= self._offered_s.get(peer, -math.inf) + limits.STATUS_S / 2
        if self._own and is_due and self._epoch.members[peer].key not in self._acks:
            self._offered_s[peer] = now_s
            self._batch.sends.append((peer, Offer(self._own[0])))

    def _receive_ack(self, peer: int, ack: Ack) -> None:
        if not self._own or ack.digest != self._own[1] or peer >= self._committee.size:
            return
        (own, digest), key = self._own, self._epoch.members[peer].key
        if not self._epoch.signers(acknowledgement(digest), pack_mask(1 << peer), (ack.signature,)):
            raise ProtocolError("an acknowledgement's signature is wrong")
        self._acks[key] = ack.signature
        if len(self._acks) >= self._committee.quorum:
            acks, self._own = Acks(*self._epoch.tally(self._acks)), None
            self._batch.sends.append((None, Certified(own.epoch, own.header.round, digest, acks)))
            self._admit(replace(own, acks=acks), digest)

    # As a witness

    def _receive_offer(self, peer: int, offer: Vertex, now_s: float) -> None:
        header, held = offer.header, self._offers[peer]
        if header.source != peer or offer.acks:
            raise ProtocolError("an offer is not its sender's own")
        if header.round <= self.dag.floor:
            return
        if not held or header.round > held[-1][0].header.round:
            digest = self._committee.digest(header)
            self._check(offer, digest)
            held.append((offer, digest))
            self.offered(offer, digest)
        self._unanswered.add(peer)
        header, body = held[-1][0].header, held[-1][0].body  # The one that was checked.
        cited = [(header.round - 1, source) for source in bits(unpack_mask(header.parents))]
        for round, source in (*cited, *body.weak_edges):
            if self.dag.lacks(round, 1 << source):
                self._fetcher.claim(peer, Claim(now_s, round, 1 << source))

    def _receive_certificate(self, peer: int, certified: Certified, now_s: float) -> None:
        for offer, digest in self._offers[peer]:
            if digest == certified.digest and self._known(offer.header) != offer.header:
                vertex = replace(offer, acks=certified.acks)
                self._check_acks(vertex, digest)
                self._admit(vertex, digest)
        if peer < self._committee.size:
            self._fetcher.claim(peer, Claim(now_s, certified.round, 1 << peer))

    def _check_acks(self, vertex: Vertex, digest: bytes) -> None:
        acks, statement = vertex.acks, acknowledgement(digest)
        signers = self._epoch.signers(statement, acks.signers, acks.signatures) if acks else []
        if len(signers) < self._committee.quorum:
            raise ProtocolError("a vertex lacks a quorum's acknowledgements")

    def _take_part(self, now_s: float) -> None:
        if self.amnesia.signed is None:
            self._acknowledged = None
        super()._take_part(now_s)
        self._give_up_s = math.inf
        if self.amnesia.finished and (signed := self.amnesia.signed) is not None:
            # The amnesia recovery bounds these as it does our proposals.
            if self._acknowledged is None:
                past = [Acknowledged(source, signed, b"") for source in range(self._committee.size)]
                self._acknowledged = dict(enumerate(past))
                self._persist(AllAcknowledged(tuple(past)))
            for source in sorted(self._unanswered):
                self._acknowledge(source, self._acknowledged)

    def _acknowledge(self, source: int, acknowledged: dict[int, Acknowledged]) -> None:
        offer, digest = self._offers[source][-1]
        if not self.dag.has_all_cited_by(offer):
            return
        self._unanswered.remove(source)
        last, this = acknowledged.get(source), Acknowledged(source, offer.header.round, digest)
        if this != last:
            is_stale = this.round <= max(self.dag.floor, last.round if last else 0)
            if is_stale or not self.dag.has_the_parents_named_in(offer):
                return
            acknowledged[source] = this
            self._persist(this)
        signature = self._identity.sign(acknowledgement(digest))
        self._batch.sends.append((source, Ack(offer.epoch, digest, signature)))
