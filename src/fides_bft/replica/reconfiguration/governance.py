"""How the members decide on a reconfiguration, through the log. This is replicated state.

A change is *approved* once a quorum of members has signed for it, each after its own check of the
evidence. Then each replica that would stay votes that it is *ready*, with a seed that it deals for
the new list. The change takes effect when they make a quorum of that list, or when all of them have
voted, so it cannot leave the quorum to members that are down. `wire.governance` has the commands.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.base.codec import Record
from fides_bft.errors import CodedRejection, ProtocolError, Rejected
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.seeding import Seed
from fides_bft.replica.execution.progress import Progress
from fides_bft.wire import version1
from fides_bft.wire.governance import (
    NO_CHANGE,
    OUT_OF_TURN,
    Approve,
    Command,
    PendingChange,
    PendingChanges,
    ReadyVote,
    Sequenced,
    SequencedPendingChanges,
    Show,
    Withdraw,
    check,
    ready_needed,
    sequenced,
)


class _State(Record, frozen=True):
    pending_changes: tuple[PendingChange, ...] = ()
    successor: Epoch | None = None


_COMMAND: "codec.Decoder[Command]" = codec.Decoder(Command)
_STATE = codec.Decoder(_State)
_NOTE = b"council/1"
_NUMBERS = codec.Decoder(dict[bytes, int])
_NUMBERS_NOTE = b"council/numbers"


class Governance:
    def __init__(self, notes: Mapping[bytes, bytes]) -> None:
        state = _STATE.decode(notes[_NOTE]) if _NOTE in notes else _State()
        self.pending_changes = {pending.change.id: pending for pending in state.pending_changes}
        self.successor = state.successor
        """The next epoch, once a commit has closed this one."""
        self.readmitted: bytes | None = None
        """The member that it readmits, if we saw it close. This is no part of the state."""
        self._numbers = _NUMBERS.decode(notes[_NUMBERS_NOTE]) if _NUMBERS_NOTE in notes else None
        """The next of each sequence in this epoch. None until there is anything to store."""
        self.is_unsaved = False
        self._was_asked = False
        self._upgrade: Seed | None = None

    def notes(self) -> dict[bytes, bytes]:
        notes = {_NOTE: codec.encode(_State(tuple(self.pending_changes.values()), self.successor))}
        return (
            notes if self._numbers is None else notes | {_NUMBERS_NOTE: codec.encode(self._numbers)}
        )

    def sequenced(
        self, epoch: Epoch, member: bytes, command: Approve | Withdraw | ReadyVote
    ) -> Command:
        """The command as this member must give it now."""
        return sequenced(epoch, self._next_number(_sequence(member, command)), command)

    def handle(self, epoch: Epoch, signer: bytes, encoded: bytes) -> bytes:
        try:
            command = codec.decode(_COMMAND, encoded)
        except ProtocolError:
            command = None
            self._upgrade = self._upgrade or version1.upgrade_in(encoded, epoch, signer)
        if command is None or not _is_in_version(command, epoch):
            raise CodedRejection("malformed-command", "malformed command")
        if isinstance(command, Show):
            return self._show_pending(epoch, signer, command.cards_of)
        if signer not in epoch.indices:
            raise CodedRejection("not-a-member", "only a member may approve a change")
        self.is_unsaved = self._was_asked = True
        if isinstance(command, Sequenced):
            self._take_turn(epoch, signer, command)
            command = command.command
        if isinstance(command, Approve):
            self._approve(epoch, signer, command)
        elif isinstance(command, Withdraw):
            # With a number it may be meant only to void an approval that is on its way.
            if command.change != NO_CHANGE or version1.applies_to(epoch):
                self._withdraw(signer, command.change)
        else:
            self._ready_vote(epoch, signer, command)
        is_routine = isinstance(command, ReadyVote) or (
            isinstance(command, Approve) and command.change.readmits
        )
        return b"" if is_routine else self._show_pending(epoch, signer, None)

    def decide(self, epoch: Epoch, end: Progress) -> None:
        """Call at the end of each commit."""
        was_asked, self._was_asked = self._was_asked, False
        upgrade, self._upgrade = self._upgrade, None
        for pending in self.pending_changes.values() if was_asked else ():
            if (
                pending.seed
                and pending.is_approved(epoch)
                and len(pending.ready) >= ready_needed(pending.change, epoch)
            ):
                self.successor = pending.change.successor(epoch, pending.seed, end)
                self.readmitted = self.pending_changes.pop(pending.change.id).change.readmits
                return
        if upgrade:  # Last, since release 0.1.0 would make the other change.
            self.successor = version1.UPGRADE.successor(epoch, upgrade, end)
            self.is_unsaved = True

    def carry_over(self, old: Epoch, new: Epoch) -> None:
        """People take days to approve, so their approvals outlast other changes. Not a change of
        policy, under which they checked the evidence.
        """
        before, self.pending_changes = self.pending_changes, {}
        self.successor, self.is_unsaved = None, True
        self.readmitted, self._numbers = None, None if self._numbers is None else {}
        for id, pending in before.items() if old.policy == new.policy else ():
            approvals = tuple(key for key in pending.approvals if key in new.indices)
            try:
                check(pending.change, new)
            except Rejected:
                continue
            if approvals and not (pending.change.readmits or _is_overtaken(pending.change, new)):
                self.pending_changes[id] = PendingChange(pending.change, pending.cards, approvals)

    def _next_number(self, sequence: bytes) -> int:
        return (self._numbers or {}).get(sequence, 0)

    def _take_turn(self, epoch: Epoch, member: bytes, given: Sequenced) -> None:
        """Even if the command is then refused, so that no copy of it can come later."""
        sequence = _sequence(member, given.command)
        is_numbered = not isinstance(given.command, ReadyVote)
        is_next = given.number == self._next_number(sequence)
        if given.epoch != epoch.digest or (is_numbered and not is_next):
            raise CodedRejection(*OUT_OF_TURN)
        # Only members are readmitted, and sequences for others would have no bound.
        if is_numbered and (sequence == member or sequence[len(member) :] in epoch.indices):
            self._numbers = (self._numbers or {}) | {sequence: given.number + 1}

    def _approve(self, epoch: Epoch, member: bytes, approve: Approve) -> None:
        change = approve.change
        if len(codec.encode(change)) > limits.CHANGE_BYTES:
            raise CodedRejection(
                "change-too-large", f"a change is limited to {limits.CHANGE_BYTES} bytes: split it"
            )
        if len(approve.cards) > (0 if change.readmits else limits.CARDS_BYTES):
            raise CodedRejection(
                "cards-too-large",
                f"a change's cards are limited to {limits.CARDS_BYTES} bytes: split it",
            )
        if approve.policy != epoch.policy:
            raise CodedRejection(
                "policy-changed", "the policy has changed since this was checked: try again"
            )
        check(change, epoch)
        pending = self.pending_changes.get(change.id) or PendingChange(change, approve.cards)
        if member in pending.approvals:
            return
        alike = [
            id
            for id, other in self.pending_changes.items()
            if member in other.approvals and other.change.readmits == change.readmits
        ]
        if change.readmits:
            for id in alike:  # That enclave has given way to this one.
                self._withdraw(member, id)
        elif len(alike) >= limits.APPROVALS:
            raise CodedRejection(
                "too-many-approvals",
                f"a member may approve {limits.APPROVALS} pending changes: withdraw one",
            )
        self.pending_changes[change.id] = replace(pending, approvals=(*pending.approvals, member))

    def _withdraw(self, member: bytes, id: bytes) -> None:
        pending = self.pending_changes.get(id)
        if pending is None or member not in pending.approvals:
            raise CodedRejection("not-approved", "this member has approved no such pending change")
        if approvals := tuple(key for key in pending.approvals if key != member):
            self.pending_changes[id] = replace(pending, approvals=approvals)
        else:
            del self.pending_changes[id]

    def _ready_vote(self, epoch: Epoch, member: bytes, ready_vote: ReadyVote) -> None:
        pending = self.pending_changes.get(ready_vote.change)
        is_current = pending and ready_vote.epoch == epoch.number and pending.is_approved(epoch)
        if not (pending and is_current) or member in (
            *pending.change.remove,
            *pending.misdealt,
        ):
            # Version 1 chains this wording. No operator sees it, since replicas cast these votes.
            raise CodedRejection("nothing-to-second", "this member has no such change to second")
        if member in pending.ready:
            return
        seeding = pending.change.seeding(epoch)
        if not seeding.is_sound(ready_vote.seed, epoch.member(member)):
            self.pending_changes[ready_vote.change] = replace(
                pending, misdealt=(*pending.misdealt, member)
            )
            raise CodedRejection(
                "misdealt", "the seed was not dealt by this member for the new list"
            )
        self.pending_changes[ready_vote.change] = replace(
            pending,
            ready=(*pending.ready, member),
            seed=seeding.merged(pending.seed, ready_vote.seed),
        )

    def _show_pending(self, epoch: Epoch, asker: bytes, cards_of: bytes | None) -> bytes:
        shown = tuple(
            replace(pending, seed=None, cards=pending.cards if id == cards_of else b"")
            for id, pending in self.pending_changes.items()
            if not pending.change.readmits
        )
        if version1.applies_to(epoch):
            return codec.encode(PendingChanges(epoch.number, shown))
        return codec.encode(SequencedPendingChanges(epoch.number, shown, self._next_number(asker)))


def _sequence(member: bytes, command: Approve | Withdraw | ReadyVote) -> bytes:
    readmitted = command.change.readmits if isinstance(command, Approve) else None
    return member + (readmitted or b"")


def _is_in_version(command: Command, epoch: Epoch) -> bool:
    if not version1.applies_to(epoch):
        return isinstance(command, Sequenced | Show)
    if isinstance(command, Approve):
        return version1.knows(command.change, command.policy)
    return not isinstance(command, Sequenced)


def _is_overtaken(change: ConfigChange, epoch: Epoch) -> bool:
    """Whether the change that opened this epoch has just moved a member that this one would."""
    moved = dict(epoch.opening.addresses if epoch.opening else ())
    return bool(change.replaces) and any(m.name in moved for m in change.replaced_in(epoch))
