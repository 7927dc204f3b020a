"""Signed requests, and the replies to them."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.base.codec import Count, Digest, Message, Nonce, PublicKey, Reason, Record, Signature
from fides_bft.errors import Rejected
from fides_bft.membership.epoch import Epoch, ListedClient, Member, Role


class Kind(IntEnum):
    QUERY = 0
    APPLY = 1
    ADMIN = 2
    GOVERNANCE = 3
    """Open to all who are listed. Governance knows which of its commands are for members."""


CHECKPOINT = b"checkpoint"
"""The administrative command that makes its own commit a checkpoint. It returns the position."""

ANSWERED = "it has already dealt with this query"
"""Why a replica declines a repeat. A client that lacks its answer must sign the query afresh."""

_PERMITTED: dict[Role, Kind] = {"read": Kind.QUERY, "write": Kind.APPLY, "admin": Kind.ADMIN}


Route = tuple[bytes, bytes]
"""A client's key and session."""


class Request(Message, frozen=True, tag="Request"):
    client: PublicKey
    session: Nonce
    """Names the connections that the replies go to."""
    number: Count
    since: Count
    """A commit that precedes the request. It dates the request without trusting any clock."""
    kind: Kind
    commands: bytes
    """An encoded list of byte strings."""
    signature: Signature

    @property
    def route(self) -> Route:
        return self.client, self.session

    def statement(self, cluster: bytes) -> bytes:
        fields = self.client, self.session, self.number, self.since, self.kind, self.commands
        return crypto.digest("request", cluster, *fields)


def request_id(statement: bytes, signature: bytes) -> bytes:
    """It covers the signature, so a forged copy of a request is never taken for the real one."""
    return crypto.digest("request id", statement, signature)


class Cause(IntEnum):
    REJECTED = 0
    """Not applied."""
    FAILED = 1
    """The application raised an error."""
    EXPIRED = 2
    """Not applied this time, but too old to tell whether it was before."""
    FORGOTTEN = 3
    """Applied before, and its results are no longer kept."""


class Failure(Record, frozen=True):
    cause: Cause
    reason: Reason


class Outcome(Record, frozen=True):
    """Either a failure of the whole request, or results for its first commands in order."""

    results: list[bytes | Failure]
    failure: Failure | None = None


class Reply(Message, frozen=True, tag="Reply"):
    request: Digest
    position: Count
    outcome: bytes
    """An encoded `Outcome`. The client compares these bytes."""


class EpochReply(Reply, frozen=True, tag="EpochReply"):
    """The reply from protocol version 2 on."""

    epoch: Digest
    wording: dict[int, Reason]
    """For failures whose reason is a code: by their place in the results, or 0 for the whole."""


REQUEST = codec.Decoder(Request)
OUTCOME = codec.Decoder(Outcome)
COMMANDS: "codec.Decoder[list[bytes]]" = codec.Decoder(
    Annotated[list[bytes], Meta(max_length=limits.REQUEST_COMMANDS)]
)


def worded(outcome: Outcome, wording: Mapping[int, str]) -> Outcome:
    def word(index: int, failure: Failure) -> Failure:
        return Failure(failure.cause, wording.get(index, failure.reason))

    results = [word(i, r) if isinstance(r, Failure) else r for i, r in enumerate(outcome.results)]
    return Outcome(results, outcome.failure and word(0, outcome.failure))


def refusal(cause: Cause, reason: str) -> bytes:
    return codec.encode(Outcome([], Failure(cause, codec.printable(reason))))


def permit(epoch: Epoch, key: bytes, kind: Kind) -> Member | ListedClient:
    """Who holds this key, if they may make such a request."""
    party = epoch.parties.get(key)
    if party is None:
        raise Rejected(f"this key is not a listed client's in epoch {epoch.number}")
    if kind == Kind.GOVERNANCE:
        return party
    if isinstance(party, Member):
        raise Rejected(f"this is the key of the member {party.name}: use a client's")
    if kind > _PERMITTED[party.role]:
        needed = next(role for role, most in _PERMITTED.items() if most == kind)
        raise Rejected(f"client {party.name} has the role {party.role}, and this needs {needed}")
    return party


def authorise(request: Request, statement: bytes, epoch: Epoch) -> Member | ListedClient:
    party = permit(epoch, request.client, request.kind)
    if len(request.commands) > limits.REQUEST_BYTES:
        raise Rejected(f"the request is over the limit of {limits.REQUEST_BYTES} bytes")
    if not crypto.verify(request.client, statement, request.signature):
        raise Rejected("the request's signature is wrong")
    return party
