"""What a node needs from its surroundings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from logging import Logger
from typing import Protocol, TypeVar

from fides_bft.application import StateMachine
from fides_bft.base import crypto
from fides_bft.base.codec import Count, Message
from fides_bft.consensus import messages
from fides_bft.consensus.ordering import Commit
from fides_bft.enclave.calls import Evidence, Identity, Question, Response
from fides_bft.membership.card import Card
from fides_bft.membership.chain import Epochs, EpochVote
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.divergence import CommitDigests
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.execution.stopwatch import Stopwatch
from fides_bft.replica.reconfiguration.unanimous_recovery import RecoveryStatus
from fides_bft.replica.version1.unanimous_recovery import EnclaveDown, PromiseStatus
from fides_bft.storage.disk import Disk
from fides_bft.wire.checkpoints import Block, CheckpointStatus, GetBlock
from fides_bft.wire.requests import Reply, Route
from fides_bft.wire.version1 import UpgradeVote

R = TypeVar("R", bound=Response)


class EpochRange(Message, frozen=True, tag="Span"):
    """The epochs that the sender knows. The receiver sends any others."""

    earliest: Count
    latest: Count


PeerMessage = (
    messages.PeerMessage
    | (CommitDigests | CheckpointStatus | GetBlock | Block)
    | (EpochRange | Epochs | EpochVote | Card | RecoveryStatus)
    | (EnclaveDown | PromiseStatus | UpgradeVote)
)


class Outbox(Protocol):
    def send(self, peer: bytes | None, message: PeerMessage) -> None:
        """Send to the peer with this key, or to all for None. The message may be lost."""

    def reply(self, route: Route, reply: Reply) -> None:
        """Send to a client if it is connected. A link that cannot take a reply must close."""

    def skipped(self) -> None:
        """Commits were passed over without replies, so every client's link must close."""

    def committed(self, commit: Commit, progress: Progress) -> None:
        """Hear of each commit once it is executed."""

    def membership_changed(self) -> None:
        """The latest epoch or the node's peers have changed. Close any link that is not listed."""


class EnclavePort(Protocol):
    generation: int
    """Changes whenever the enclave is lost or found, and so may have restarted."""

    @property
    def identity(self) -> Identity | None:
        """None while the enclave is out of reach."""

    def ask(self, question: Question, kind: type[R]) -> R | None:
        """None if the enclave is out of reach. It may raise `EnclaveRefused`."""

    def evidence(self, challenge: bytes) -> Evidence | None:
        """With its endorsements, or None until they have come. It may raise any `FidesError`."""


class AppLoader(Protocol):
    def load(self) -> tuple[StateMachine, Mapping[bytes, bytes]]:
        """A new instance with whatever state and notes it has saved."""

    def blank(self) -> StateMachine:
        """A new instance, with all that earlier ones saved erased."""


@dataclass(frozen=True)
class Ports:
    trusted_epoch: Epoch
    """The last epoch that `remember` kept, or else the one that the operator gave."""
    remember: Callable[[list[Epoch]], None]
    """Given the epochs after the trusted one, keep the last: durably, and not on `disk`. A
    missing log of that epoch was lost. For later epochs, `continuity` decides.
    """
    identity: crypto.Signer
    disk: Disk
    enclave: EnclavePort
    apps: AppLoader
    outbox: Outbox
    logger: Logger
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
