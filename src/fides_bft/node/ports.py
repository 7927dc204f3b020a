"""What a node needs from its surroundings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from logging import Logger
from typing import Protocol

from fides_bft import crypto
from fides_bft.application import StateMachine
from fides_bft.consensus import messages
from fides_bft.consensus.ordering import Commit
from fides_bft.enclave.calls import Answer, Call
from fides_bft.genesis import Genesis
from fides_bft.replica.audit import Trail
from fides_bft.replica.checkpoints import Block, GetBlock, Holdings
from fides_bft.replica.executor import Progress, Route
from fides_bft.replica.requests import Reply
from fides_bft.storage.disk import Disk

PeerMessage = messages.PeerMessage | Trail | Holdings | GetBlock | Block


class Outbox(Protocol):
    def send(self, peer: int | None, message: PeerMessage) -> None:
        """Send to one peer, or to all for None. The message may be lost."""

    def reply(self, route: Route, reply: Reply) -> None:
        """Send to a client if it is connected. A link that cannot take a reply must close."""

    def skipped(self) -> None:
        """Commits were passed over without replies, so every client's link must close."""

    def committed(self, commit: Commit, progress: Progress) -> None:
        """Hear of each commit once it is executed."""


class AppLoader(Protocol):
    def load(self) -> tuple[StateMachine, Mapping[bytes, bytes]]:
        """A new instance with whatever state and notes it has saved."""

    def blank(self) -> StateMachine:
        """A new instance, with all that earlier ones saved erased."""


@dataclass(frozen=True)
class Ports:
    genesis: Genesis
    identity: crypto.Signer
    disk: Disk
    enclave: Callable[[Call], Answer]
    apps: AppLoader
    outbox: Outbox
    logger: Logger
