"""The handshake, and what clients and replicas say to each other."""

from typing import Annotated

from msgspec import Meta

from fides_bft.base import codec, versions
from fides_bft.base.codec import Count, Digest, Message, Nonce, PublicKey, Reason, Record, Signature
from fides_bft.membership.chain import Epochs
from fides_bft.wire.checkpoints import Block, CheckpointStatus, GetBlock
from fides_bft.wire.dag_view import DagView
from fides_bft.wire.requests import EpochReply, Reply, Request


class Challenge(Message, frozen=True, tag="Challenge"):
    nonce: Digest


class Hello(Message, frozen=True, tag="Hello"):
    cluster: Digest
    key: PublicKey
    session: Nonce
    """All zeros for a replica that dials its peer."""
    epoch: Count
    """The latest that the dialler knows. It is sent any later ones first."""
    signature: Signature


class Position(Message, frozen=True, tag="Position"):
    """How far a replica has executed. It accepts a hello, and then is a client's heartbeat."""

    position: Count


class Goodbye(Message, frozen=True, tag="Goodbye"):
    """Why the sender is closing the link."""

    reason: Reason


class Declined(Message, frozen=True, tag="Declined"):
    """This replica will not propose the request."""

    request: Digest
    reason: Reason


class Ping(Message, frozen=True, tag="Ping"):
    """A client's answer to a heartbeat."""


class GetReport(Message, frozen=True, tag="GetReport"):
    pass


class Report(Message, frozen=True, tag="Report"):
    epoch: Count
    round: Count
    position: Count
    digest: Digest
    unready_reason: Reason | None


class GetDetails(Message, frozen=True, tag="GetDetails"):
    """Like `ApproveUpgrade` and `Details`, only on a link of version 2 or later."""


class ApproveUpgrade(Message, frozen=True, tag="ApproveUpgrade"):
    """From a replica's own operator, under protocol version 1. `Details` answers it."""

    approves: bool


class Storage(Record, frozen=True):
    """What a replica keeps. None stands for a figure that it does not have."""

    checkpoint: Count
    """The commit of its latest certified one, or 0."""
    checkpoint_age_s: Count | None
    """Since it finished writing or fetching that snapshot, by its own clock."""
    state_bytes: Count | None
    """The size of that snapshot's file."""
    disk_bytes: Count | None
    """The space that its whole data folder takes."""


class Details(Message, frozen=True, tag="Details"):
    """What a replica runs, and whatever else `Report` has no room for."""

    name: Annotated[str, Meta(pattern=r"\A[0-9A-Za-z.+-]{1,40}\Z")]
    protocol: versions.Version
    """The latest that it knows."""
    approves_upgrade: bool
    phase: Annotated[str, Meta(pattern=r"\A[a-z ]{1,40}\Z")] | None = None
    slow_call: Reason | None = None
    """A sentence on a call that holds up its application, or lately did."""
    storage: Storage | None = None


class GetActivity(Message, frozen=True, tag="GetActivity"):
    pass


class Activity(Message, frozen=True, tag="Activity"):
    """What a replica has committed since it began to serve."""

    requests: Count
    request_bytes: Count
    proposals: Count
    """Its own vertices that held requests."""
    latency_ms: Count
    """The time from proposing to executing, summed over those."""


class GetDagView(Message, frozen=True, tag="GetSketch"):
    pass


class ReportWrites(Message, frozen=True, tag="ReportWrites"):
    """Asks for `Written` now, and after every write for as long as the link lasts."""


class Written(Message, frozen=True, tag="Written"):
    """No command has been applied since this commit."""

    position: Count


class GetCheckpointStatus(Message, frozen=True, tag="GetHoldings"):
    pass


FromClient = (
    (Request | Ping | ReportWrites)
    | (GetReport | GetActivity | GetDagView | GetDetails | ApproveUpgrade)
    | (GetCheckpointStatus | GetBlock)
)
ToClient = (
    (Reply | EpochReply | Position | Written | Declined | Epochs)
    | (Report | Activity | DagView | Details)
    | (CheckpointStatus | Block)
)

TO_DIALLER: "codec.Decoder[object]" = codec.Decoder(Challenge | Epochs | Position | Goodbye)
HELLO: "codec.Decoder[object]" = codec.Decoder(Hello | Goodbye)
FROM_CLIENT: "codec.Decoder[object]" = codec.Decoder(FromClient | Goodbye)
TO_CLIENT: "codec.Decoder[object]" = codec.Decoder(ToClient | Goodbye)
