"""What a host may ask of its enclave, and the answers."""

from typing import Annotated, Literal

from msgspec import Meta

from fides_bft.base import crypto
from fides_bft.base.codec import Count, Digest, Message, PublicKey, Signature
from fides_bft.enclave.committee import Committee, VertexHeader
from fides_bft.limits import enclave as limits

BOX_BYTES = 80
"""A share of a seed, encrypted to one enclave."""

Platform = Literal["software", "sgx", "nitro", "tdx", "snp"]
Trusted = Literal["mc,rac,rng", "mc,rac", "mc,rng", "rac,rng", "mc", "rac", "rng", "none"]
_Document = Annotated[bytes, Meta(max_length=limits.EVIDENCE_BYTES)]
_Box = Annotated[bytes, Meta(min_length=BOX_BYTES, max_length=BOX_BYTES)]
_Roster = Meta(min_length=1, max_length=limits.MEMBERS)


class Greeting(Message, frozen=True, tag="Greeting"):
    """The enclave's first words on a connection."""

    nonce: Digest

    def statement(self, sealed: bool) -> bytes:
        return crypto.digest("claim", self.nonce, sealed)


class Claim(Message, frozen=True, tag="Claim"):
    """The host's first words. An enclave belongs for life to the first key that claims it."""

    owner: PublicKey
    sealed: bool
    signature: Signature


class Identity(Message, frozen=True, tag="Identity"):
    signing_key: PublicKey
    box_key: PublicKey
    owner: PublicKey
    sealed: bool
    """If not, these keys have never left the enclave's memory, and never will."""

    def report_data(self, challenge: bytes) -> bytes:
        return crypto.digest("evidence", self, challenge).ljust(64, b"\0")


class Attest(Message, frozen=True, tag="Attest"):
    challenge: Digest


class Evidence(Message, frozen=True, tag="Evidence"):
    """A platform's word on which code chose 64 bytes of report data."""

    platform: Platform
    document: _Document
    endorsements: _Document = b""
    """The vendor's certificates and lists that are needed to check the document."""


class Deal(Message, frozen=True, tag="Deal"):
    """Draw a share of a seed for these enclaves. `purpose` names the list that it is for."""

    purpose: Digest
    box_keys: Annotated[tuple[PublicKey, ...], _Roster]

    def statement(self, commitment: bytes, boxes: tuple[bytes, ...]) -> bytes:
        return crypto.digest("dealing", self, commitment, boxes)


class Dealing(Message, frozen=True, tag="Dealing"):
    commitment: Digest
    boxes: Annotated[tuple[_Box, ...], _Roster]
    signature: Signature

    def answers(self, deal: Deal, dealer: bytes) -> bool:
        return crypto.verify(dealer, deal.statement(self.commitment, self.boxes), self.signature)


class Enter(Message, frozen=True, tag="Enter"):
    """Sign for this committee from now on. `boxes` holds our box for each commitment."""

    cluster: Digest
    epoch: Count
    enclave_keys: Annotated[tuple[PublicKey, ...], _Roster]
    seed_commitments: Annotated[tuple[Digest, ...], Meta(max_length=limits.MEMBERS)]
    trusted: Trusted
    boxes: bytes

    def committee(self) -> Committee:
        lists = self.enclave_keys, self.seed_commitments
        return Committee(self.cluster, self.epoch, *lists, self.trusted)


class Entered(Message, frozen=True, tag="Ready"):
    last: VertexHeader | None
    """What it last signed in this epoch, since it started."""


class SignVertex(Message, frozen=True, tag="Call"):
    """Certify a round (RAC), sign a vertex of the next (MC) and open a coin (RNG), in one trip."""

    certified: Count
    quorum: tuple[VertexHeader, ...]
    """Vertices of the round `certified`, in order of source. Round 0 has none."""
    body_digest: Digest


class SignedHeader(Message, frozen=True, tag="Answer"):
    header: VertexHeader


class Refusal(Message, frozen=True, tag="Refusal"):
    reason: str


Question = Attest | Deal | Enter | SignVertex
Response = Greeting | Identity | Evidence | Dealing | Entered | SignedHeader | Refusal
