"""How the members change their epoch, through its log.

A change is *approved* once a quorum of members has signed for it, each after its own check of the
evidence. Then the replicas that would stay *second* it, each with a seed that it deals for
the new list. It takes effect when they make a quorum of that list, or when all of them have, so it
cannot leave the quorum to members that are down.

Any member can hold back another's command, or propose it again. So each names its epoch and a
sequence number, and counts only in that epoch and turn. `spec/Reconfiguration.tla` models this.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.base.codec import Record
from fides_bft.errors import CodedRejection, ProtocolError, Rejected
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.seeding import Seed
from fides_bft.replica.execution.progress import Progress
from fides_bft.wire import version1
from fides_bft.wire.governance import (
    NO_CHANGE,
    OUT_OF_TURN,
    Agenda,
    Approve,
    Command,
    Motion,
    Second,
    Sequenced,
    SequencedAgenda,
    Show,
    Withdraw,
    check,
    seconds_needed,
    sequenced,
)


class _State(Record, frozen=True):
    motions: tuple[Motion, ...] = ()
    successor: Epoch | None = None


_COMMAND: "codec.Decoder[Command]" = codec.Decoder(Command)
_STATE = codec.Decoder(_State)
_NOTE = b"council/1"
_NUMBERS = codec.Decoder(dict[bytes, int])
_NUMBERS_NOTE = b"council/numbers"


class Council:
    def __init__(self, notes: Mapping[bytes, bytes]) -> None:
        state = _STATE.decode(notes[_NOTE]) if _NOTE in notes else _State()
        self.motions = {motion.change.id: motion for motion in state.motions}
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
        notes = {_NOTE: codec.encode(_State(tuple(self.motions.values()), self.successor))}
        return (
            notes if self._numbers is None else notes | {_NUMBERS_NOTE: codec.encode(self._numbers)}
        )

    def sequenced(
        self, epoch: Epoch, member: bytes, command: Approve | Withdraw | Second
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
            return self._agenda(epoch, signer, command.cards_of)
        if signer not in epoch.seats:
            raise CodedRejection("not-a-member", "only a member may approve a change")
        self.is_unsaved = self._was_asked = True
        if isinstance(command, Sequenced):
            self._take_turn(epoch, signer, command)
            command = command.command
        if isinstance(command, Approve):
            self._approve(epoch, signer, command)
        elif isinstance(command, Withdraw):
            # With a number it may be meant only to void an approval that is on its way.
            if command.change != NO_CHANGE or version1.rules(epoch):
                self._withdraw(signer, command.change)
        else:
            self._second(epoch, signer, command)
        is_routine = isinstance(command, Second) or (
            isinstance(command, Approve) and command.change.readmits
        )
        return b"" if is_routine else self._agenda(epoch, signer, None)

    def decide(self, epoch: Epoch, end: Progress) -> None:
        """Call at the end of each commit."""
        was_asked, self._was_asked = self._was_asked, False
        upgrade, self._upgrade = self._upgrade, None
        for motion in self.motions.values() if was_asked else ():
            if (
                motion.seed
                and motion.is_approved(epoch)
                and len(motion.seconds) >= seconds_needed(motion.change, epoch)
            ):
                self.successor = motion.change.successor(epoch, motion.seed, end)
                self.readmitted = self.motions.pop(motion.change.id).change.readmits
                return
        if upgrade:  # Last, since release 0.1.0 would make the other change.
            self.successor = version1.UPGRADE.successor(epoch, upgrade, end)
            self.is_unsaved = True

    def carry_over(self, old: Epoch, new: Epoch) -> None:
        """People take days to approve, so their approvals outlast other changes. Not a change of
        policy, under which they checked the evidence.
        """
        pending, self.motions, self.successor, self.is_unsaved = self.motions, {}, None, True
        self.readmitted, self._numbers = None, None if self._numbers is None else {}
        for id, motion in pending.items() if old.policy == new.policy else ():
            approvals = tuple(key for key in motion.approvals if key in new.seats)
            try:
                check(motion.change, new)
            except Rejected:
                continue
            if approvals and not (motion.change.readmits or _is_overtaken(motion.change, new)):
                self.motions[id] = Motion(motion.change, motion.cards, approvals)

    def _next_number(self, sequence: bytes) -> int:
        return (self._numbers or {}).get(sequence, 0)

    def _take_turn(self, epoch: Epoch, member: bytes, given: Sequenced) -> None:
        """Even if the command is then refused, so that no copy of it can come later."""
        sequence, is_numbered = (
            _sequence(member, given.command),
            not isinstance(given.command, Second),
        )
        is_next = given.number == self._next_number(sequence)
        if given.epoch != epoch.digest or (is_numbered and not is_next):
            raise CodedRejection(*OUT_OF_TURN)
        # Only members are readmitted, and sequences for others would have no bound.
        if is_numbered and (sequence == member or sequence[len(member) :] in epoch.seats):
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
        motion = self.motions.get(change.id) or Motion(change, approve.cards)
        if member in motion.approvals:
            return
        alike = [
            id
            for id, other in self.motions.items()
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
        self.motions[change.id] = replace(motion, approvals=(*motion.approvals, member))

    def _withdraw(self, member: bytes, id: bytes) -> None:
        motion = self.motions.get(id)
        if motion is None or member not in motion.approvals:
            raise CodedRejection("not-approved", "this member has approved no such pending change")
        if approvals := tuple(key for key in motion.approvals if key != member):
            self.motions[id] = replace(motion, approvals=approvals)
        else:
            del self.motions[id]

    def _second(self, epoch: Epoch, member: bytes, second: Second) -> None:
        motion = self.motions.get(second.change)
        is_current = motion and second.epoch == epoch.number and motion.is_approved(epoch)
        if not (motion and is_current) or member in (*motion.change.remove, *motion.misdealt):
            raise CodedRejection("nothing-to-second", "this member has no such change to second")
        if member in motion.seconds:
            return
        seeding = motion.change.seeding(epoch)
        if not seeding.is_sound(second.seed, epoch.member(member)):
            self.motions[second.change] = replace(motion, misdealt=(*motion.misdealt, member))
            raise CodedRejection(
                "misdealt", "the seed was not dealt by this member for the new list"
            )
        self.motions[second.change] = replace(
            motion, seconds=(*motion.seconds, member), seed=seeding.merged(motion.seed, second.seed)
        )

    def _agenda(self, epoch: Epoch, asker: bytes, cards_of: bytes | None) -> bytes:
        shown = tuple(
            replace(motion, seed=None, cards=motion.cards if id == cards_of else b"")
            for id, motion in self.motions.items()
            if not motion.change.readmits
        )
        if version1.rules(epoch):
            return codec.encode(Agenda(epoch.number, shown))
        return codec.encode(SequencedAgenda(epoch.number, shown, self._next_number(asker)))


def _sequence(member: bytes, command: Approve | Withdraw | Second) -> bytes:
    readmitted = command.change.readmits if isinstance(command, Approve) else None
    return member + (readmitted or b"")


def _is_in_version(command: Command, epoch: Epoch) -> bool:
    if not version1.rules(epoch):
        return isinstance(command, Sequenced | Show)
    if isinstance(command, Approve):
        return version1.knows(command.change, command.policy)
    return not isinstance(command, Sequenced)


def _is_overtaken(change: Change, epoch: Epoch) -> bool:
    """Whether the change that opened this epoch has just moved a member that this one would."""
    moved = dict(epoch.opening.addresses if epoch.opening else ())
    return bool(change.replaces) and any(m.name in moved for m in change.replaced_in(epoch))
