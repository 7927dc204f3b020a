"""The commands by which members approve a reconfiguration, and the checks that both ends make.

Any member can hold back another's command, or propose it again. So each names its epoch and a
sequence number, and counts only in that epoch and turn. `spec/Governance.tla` models this.
"""

from msgspec.structs import replace

from fides_bft.attest.policy import Policy
from fides_bft.base import codec
from fides_bft.base.codec import Count, Digest, Message, PublicKey, Record
from fides_bft.errors import CodedRejection
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.seeding import Seed
from fides_bft.wire import version1


class Approve(Message, frozen=True, tag="Approve"):
    change: ConfigChange
    policy: Policy
    """Under which the member checked it, since the command may come late."""
    cards: bytes = b""
    """The newcomers' cards, for other members to check. The log takes no view of them."""


NO_CHANGE = bytes(32)


class Withdraw(Message, frozen=True, tag="Withdraw"):
    change: Digest


class ReadyVote(Message, frozen=True, tag="Second"):
    epoch: Count
    change: Digest
    seed: Seed


class Sequenced(Message, frozen=True, tag="Sequenced"):
    """How a member gives a command, from protocol version 2 on.

    A member has one sequence for its operator, and one for each member that its replica readmits.
    A `ReadyVote` needs no number, since repeating it changes nothing.
    """

    epoch: Digest
    number: Count
    command: Approve | Withdraw | ReadyVote


class Show(Message, frozen=True, tag="Show"):
    """Open to every listed client. The answer holds the cards of this one change."""

    cards_of: Digest | None = None


class PendingChange(Record, frozen=True):
    change: ConfigChange
    cards: bytes
    approvals: tuple[PublicKey, ...] = ()
    ready: tuple[PublicKey, ...] = ()
    seed: Seed | None = None
    misdealt: tuple[PublicKey, ...] = ()
    """A seed is costly to check, so each member gets one try."""

    def is_approved(self, epoch: Epoch) -> bool:
        return len(self.approvals) >= epoch.committee.quorum


class PendingChanges(Record, frozen=True):
    """The answer to an operator's command."""

    epoch: int
    pending_changes: tuple[PendingChange, ...]


class SequencedPendingChanges(PendingChanges, frozen=True):
    next_number: Count = 0
    """For the operator that asked."""


Command = Sequenced | Approve | Withdraw | ReadyVote | Show

OUT_OF_TURN = "out-of-turn", "the epoch has changed, or this member has spoken since: try again"

PENDING_CHANGES = codec.Decoder(SequencedPendingChanges)


def ready_needed(change: ConfigChange, epoch: Epoch) -> int:
    return min(change.draft(epoch).committee.quorum, len(change.staying(epoch)))


def sequenced(epoch: Epoch, number: int, command: Approve | Withdraw | ReadyVote) -> Command:
    return command if version1.applies_to(epoch) else Sequenced(epoch.digest, number, command)


def replacing(change: ConfigChange, epoch: Epoch) -> ConfigChange:
    """The change, naming the enclaves that it would replace in this epoch."""
    is_named = not (version1.applies_to(epoch) or change.readmits)
    enclaves = tuple(member.enclave_key for member in change.replaced_in(epoch) if is_named)
    return replace(change, replaces=enclaves)


def check(change: ConfigChange, epoch: Epoch) -> None:
    """Raise `Rejected` if this change cannot be made through this epoch's log."""
    draft = change.draft(epoch)
    if change.replaces != replacing(change, epoch).replaces:
        raise CodedRejection("replaces-another", "it replaces an enclave that is no longer listed")
    if not change.staying(epoch):
        raise CodedRejection(
            "no-member-stays",
            "it would lose the quorum, since no member stays: add before you remove",
        )
    faults = draft.committee.faults
    if change.seeding(epoch).needs_a_correct_dealer and len(change.staying(epoch)) <= faults:
        raise CodedRejection(
            "too-few-stay", f"more than {faults} members must stay, to make the next coin: split it"
        )
    is_same = (draft.members, draft.clients) == (epoch.members, epoch.clients)
    if is_same and (draft.policy, draft.protocol) == (epoch.policy, epoch.protocol):
        raise CodedRejection("changes-nothing", "it changes nothing")
