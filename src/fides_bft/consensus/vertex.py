"""A vertex: a header that its author's enclave signed, and the body that the header covers."""

from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import Count, Digest, Index, Mask, Message, Record, Signature, unpack_mask
from fides_bft.enclave.committee import Committee, VertexHeader
from fides_bft.errors import ProtocolError

VertexRef = tuple[Count, Index]
"""A round and a source: the name of at most one vertex, by the counter or by acknowledgements."""


class Body(Record, frozen=True):
    timestamp_ms: Count
    weak_edges: Annotated[tuple[VertexRef, ...], Meta(max_length=limits.WEAK_EDGES)]
    payload: Annotated[tuple[bytes, ...], Meta(max_length=limits.VERTEX_REQUESTS)]
    """Signed requests, opaque until they are executed."""
    parents: Annotated[tuple[Digest, ...], Meta(max_length=limits.MEMBERS)] = ()
    """Where no trusted certifier vouches for them: their digests, in order of source."""
    extension: bytes = b""
    """Each protocol fixes its length and meaning. In ours it is a threshold coin's share."""

    @property
    def payload_bytes(self) -> int:
        return sum(map(len, self.payload))

    def digest(self) -> bytes:
        return crypto.digest("body", self)


class Acks(Record, frozen=True):
    """Where no trusted counter signs: a quorum's word that this is the one vertex in its place."""

    signers: Mask
    signatures: Annotated[tuple[Signature, ...], Meta(max_length=limits.MEMBERS)]


class Vertex(Message, frozen=True, tag="Vertex"):
    header: VertexHeader
    body: Body
    acks: Acks | None = None

    @property
    def epoch(self) -> int:
        return self.header.epoch

    @property
    def ref(self) -> VertexRef:
        return self.header.round, self.header.source

    @property
    def payload_bytes(self) -> int:
        return self.body.payload_bytes


def check(vertex: Vertex, digest: bytes, committee: Committee, horizon: int) -> None:
    """Refuse an invalid vertex. The verdict is the same on every replica at any time."""
    header, body = vertex.header, vertex.body
    if not committee.is_authentic(header, digest):
        raise ProtocolError("a vertex lacks its source's signature")
    if body.digest() != header.body_digest:
        raise ProtocolError("a vertex's body is not the one that was signed")
    if len(body.payload) > limits.VERTEX_REQUESTS or vertex.payload_bytes > limits.VERTEX_BYTES:
        raise ProtocolError(
            f"a vertex is over the limit of {limits.VERTEX_REQUESTS} requests"
            f" or {limits.VERTEX_BYTES} bytes"
        )
    by_hash = 0 if committee.trusts("rac") else unpack_mask(header.parents).bit_count()
    if len(body.parents) != by_hash:
        raise ProtocolError("a vertex does not name its parents as this cluster does")
    if len(body.weak_edges) > limits.WEAK_EDGES:
        raise ProtocolError(f"a vertex is over the limit of {limits.WEAK_EDGES} weak edges")
    for round, source in body.weak_edges:
        if (
            source >= committee.size
            or not max(0, header.round - horizon) < round < header.round - 1
        ):
            raise ProtocolError(f"a vertex of round {header.round} has a weak edge out of range")
