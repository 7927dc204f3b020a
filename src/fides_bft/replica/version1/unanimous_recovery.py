"""Unanimous recovery as release 0.1.0 does it, which has no second attempt.

1. A member that learns of more lost enclaves than a quorum can spare *promises* to commit no
   further than some promised member has. Otherwise a late vertex could take it past what the rest
   sign.
2. It catches up with the furthest, and says which list it has checked: the old one, with the
   enclave on each member's latest card.
3. Once all stand at one commit with one list, the first member with a card deals a seed, and
   votes for the resulting epoch. The others vote for the same.

Safety rests on the vote alone. A member votes once, at its own last commit, and never goes on from
there, and the epoch certificate needs every vote. So no correct member has executed or acknowledged
anything later. But restarts at the wrong moment can split the votes, and the epoch then never
closes.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import Count, Digest, Message, Record
from fides_bft.errors import Rejected
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.membership.seeding import Seed, Seeding
from fides_bft.replica.execution.progress import Progress


class Ballot(Record, frozen=True):
    change: ConfigChange
    seed: Seed


class RecoveryPromise(Record, frozen=True):
    """What must be on disk before anyone hears of it."""

    epoch: Count
    position: Count
    verified: tuple[tuple[Digest, ...], ...]
    """For each member, the enclaves that we checked. Their evidence may expire before we vote."""
    ballot: Ballot | None = None


class PromiseStatus(Message, frozen=True, tag="Stance"):
    epoch: Count
    position: Count
    roster: Digest
    ballot: Ballot | None


class EnclaveDown(Message, frozen=True, tag="Vacancy"):
    """In place of a card, from a member whose enclave stays out of reach."""

    epoch: Count


def _mark(member: Member) -> bytes:
    return crypto.digest("vetted", ConfigChange.readmitting(member).id)


class UnanimousRecovery:
    def __init__(self, epoch: Epoch, me: bytes, promise: RecoveryPromise | None) -> None:
        self._epoch = epoch
        self._me = me
        self.promise = promise if promise and promise.epoch == epoch.number else None
        self._promise_statuses: dict[bytes, PromiseStatus] = {}
        self.vacant: set[bytes] = set()
        self.promise_status: PromiseStatus | None = None

    @property
    def last_position(self) -> int | None:
        """How far we may commit, if there is a limit."""
        if self.promise is None:
            return None
        others = () if self.promise.ballot else self._promise_statuses.values()
        return max([self.promise.position, *(promise_status.position for promise_status in others)])

    def about_to_execute(self, position: int) -> None:
        """A restart must come as far again, since a client may hear of these commits."""
        if self.promise and position > self.promise.position:
            self.promise = replace(self.promise, position=position)

    def unheard(self) -> list[str]:
        others = (member for member in self._epoch.members if member.key != self._me)
        return [member.name for member in others if member.key not in self._promise_statuses]

    def receive(self, member: bytes, promise_status: PromiseStatus) -> None:
        self._promise_statuses[member] = promise_status

    def successor(self, end: Progress) -> Epoch | None:
        """What we voted for, once we stand where we did then."""
        promise = self.promise
        if not (promise and promise.ballot and promise.position == end.position):
            return None
        return promise.ballot.change.successor(self._epoch, promise.ballot.seed, end, True)

    def poll(
        self,
        cards: Mapping[bytes, Member],
        position: int,
        may_vote: bool,
        deal: Callable[[Seeding], Seed | None],
    ) -> None:
        """`cards` holds the new enclaves that we have checked, ours included."""
        epoch = self._epoch
        if self.promise is None and len(self.vacant.union(cards)) < epoch.committee.support:
            return
        promise = self.promise or RecoveryPromise(
            epoch.number, position, ((),) * len(epoch.members)
        )
        change = self._readmitting(cards)
        if promise.ballot is None:
            promise = RecoveryPromise(epoch.number, position, self._with(promise.verified, change))
            with suppress(Rejected):  # Two members show one enclave, as only software ones can.
                if may_vote:
                    ballot = self._adopted(promise) or self._first_ballot(position, change, deal)
                    promise = replace(promise, ballot=ballot)
        self.promise = promise
        ballot = promise.ballot if promise.position == position else None
        self.promise_status = PromiseStatus(epoch.number, position, change.id, ballot)

    def _readmitting(self, new: Mapping[bytes, Member]) -> ConfigChange:
        return ConfigChange.readmitting(*(new[key] for key in self._epoch.indices if key in new))

    def _with(
        self, verified: tuple[tuple[bytes, ...], ...], change: ConfigChange
    ) -> tuple[tuple[bytes, ...], ...]:
        marks = list(verified)
        for member in change.add:
            index = self._epoch.indices[member.key]
            if (mark := _mark(member)) not in marks[index]:
                marks[index] = (*marks[index], mark)[-limits.VERIFIED_ENCLAVES :]
        return tuple(marks)

    def _first_ballot(
        self, position: int, change: ConfigChange, deal: Callable[[Seeding], Seed | None]
    ) -> Ballot | None:
        epoch, level = self._epoch, PromiseStatus(self._epoch.number, position, change.id, None)
        is_ours = change.add and change.add[0].key == self._me
        if (
            not is_ours
            or self.unheard()
            or any(s != level for s in self._promise_statuses.values())
        ):
            return None
        seed = deal(change.seeding(epoch))
        return Ballot(change, seed) if seed and self._is_dealt(change, seed) else None

    def _adopted(self, promise: RecoveryPromise) -> Ballot | None:
        """One whose enclaves we checked. Or f+1 voters did, since we may have lost our disk."""
        cast = [
            s.ballot
            for s in self._promise_statuses.values()
            if s.ballot and s.position == promise.position
        ]
        for ballot in cast:
            change, indices = ballot.change, self._epoch.indices
            if (
                change == self._readmitting({member.key: member for member in change.add})
                and (
                    all(
                        _mark(member) in promise.verified[indices[member.key]]
                        for member in change.add
                    )
                    or cast.count(ballot) > self._epoch.committee.faults
                )
                and self._is_dealt(change, ballot.seed)
            ):
                return ballot
        return None

    def _is_dealt(self, change: ConfigChange, seed: Seed) -> bool:
        return bool(change.add) and change.seeding(self._epoch).is_sound(seed, change.add[0])
