"""What the protocol sends to peers besides vertices, and what it writes to its log."""

from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.base.codec import Count, Digest, Index, Mask, Message, Signature, unpack_mask
from fides_bft.consensus.vertex import Acks, Body, Vertex, VertexRef
from fides_bft.enclave.calls import SignVertex
from fides_bft.enclave.committee import VertexHeader


class Status(Message, frozen=True, tag="Status"):
    """Sent on connecting and now and then, because real links lose messages."""

    epoch: Count
    top: Count
    top_mask: Mask
    anchor: Count
    yours: VertexHeader | None
    """The receiver's highest vertex that the sender has seen."""
    signed: Count | None
    """The sender proposes only after this round. None while it does not know which."""


class Fetch(Message, frozen=True, tag="Fetch"):
    """Asks for the vertices from `start` on, in (round, source) order, that the sender lacks."""

    epoch: Count
    start: VertexRef
    have: Annotated[tuple[Mask, ...], Meta(max_length=limits.FETCH_ROUNDS)]
    """What it holds in each round from the first. Of later rounds it wants everything."""


class FetchPage(Message, frozen=True, tag="FetchPage"):
    """A fetch with a smaller answer, of which several may be in flight. Since version 2."""

    fetch: Fetch
    goes_on: bool
    """Whether to skip what the answers before it held. If they reached the end, it gets none."""

    @property
    def epoch(self) -> int:
        return self.fetch.epoch


class Fetched(Message, frozen=True, tag="Fetched"):
    epoch: Count
    vertices: Annotated[tuple[Vertex, ...], Meta(max_length=limits.FETCH_VERTICES)]
    resume: VertexRef | None
    """Where to go on, if there may be more."""


class Offer(Message, frozen=True, tag="Offer"):
    """The sender's vertex, for acknowledging. This and the next two stand in for the counter."""

    vertex: Vertex

    @property
    def epoch(self) -> int:
        return self.vertex.epoch


class Ack(Message, frozen=True, tag="Ack"):
    epoch: Count
    digest: Digest
    signature: Signature


class Certified(Message, frozen=True, tag="Certified"):
    epoch: Count
    round: Count
    digest: Digest
    acks: Acks


DagMessage = Vertex | Status | Fetched | Offer | Ack | Certified
PeerMessage = DagMessage | Fetch | FetchPage


class Proposal(Message, frozen=True, tag="Proposal"):
    """Our own vertex before it is signed. It is synced first, so a restart can ask again."""

    call: SignVertex
    body: Body

    @property
    def round(self) -> int:
        return self.call.certified + 1

    def led_to(self, header: VertexHeader) -> bool:
        parents = sum(1 << parent.source for parent in self.call.quorum)
        ours = self.round, parents, self.call.body_digest
        return (header.round, unpack_mask(header.parents), header.body_digest) == ours


class Watermark(Message, frozen=True, tag="Watermark"):
    """No round past this one has been signed. None says that we do not know."""

    round: Count | None


class Conflict(Message, frozen=True, tag="Conflict"):
    """Two valid headers of one round, with one source or two coins: proof of a broken enclave."""

    first: VertexHeader
    second: VertexHeader


class Acknowledged(Message, frozen=True, tag="Acknowledged"):
    """We acknowledge nothing else of this source up to this round."""

    source: Index
    round: Count
    digest: bytes


class AllAcknowledged(Message, frozen=True, tag="AllAcknowledged"):
    entries: tuple[Acknowledged, ...]


Undertaking = Proposal | Watermark | Conflict | Acknowledged | AllAcknowledged
"""What must be synced before anything more is sent."""
LogRecord = Vertex | Undertaking
