"""Closing an epoch that has lost too many enclaves to order anything, its own end included.

The members agree on a *ballot*: where the epoch ends, and the enclaves of the next. They do so by
single-decree Paxos in which every quorum is all of them. `spec/UnanimousRecovery.tla` models it.

1. In each numbered *attempt* one member proposes a ballot, and each member *prepares* at most one,
   at its own last commit. It is then *frozen*: it commits nothing more.
2. A member that sees all prepare one ballot in its current attempt *locks* on it. Only then does it
   vote for the resulting epoch, and it never prepares another ballot. So all locks are on one.
3. An attempt that brings no lock gives way to the next. Once every member has left it without a
   lock, none can ever arise from it, and the frozen may commit again.

The epoch certificate needs every member's vote, so no correct member has executed or acknowledged
anything past it. A hostile member can hold all this up, but leaves nothing that outlasts it.

A member that has lost its data is *unsure*, since a prepare that it has forgotten may yet complete
a lock. Unless all its peers show that there has been no attempt, it only follows in this epoch.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import Count, Digest, Message, PublicKey, Record, Signature, pack_mask
from fides_bft.errors import ProtocolError, Rejected
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.membership.seeding import Seed, Seeding
from fides_bft.replica.execution.progress import Progress


class Ballot(Record, frozen=True):
    position: Count
    history: Digest
    """The replicas' digest at that commit."""
    change: ConfigChange
    seed: Seed

    def statement(self, epoch: Epoch, attempt: int) -> bytes:
        fields = self.position, self.history, self.change.id, self.seed
        return crypto.digest("prepare", epoch.digest, attempt, *fields)

    def is_at(self, progress: Progress) -> bool:
        return (self.position, self.history) == (progress.position, progress.digest)


class Prepare(Record, frozen=True):
    attempt: Count
    ballot: Ballot
    signature: Signature

    def is_signed(self, epoch: Epoch, sender: bytes) -> bool:
        return crypto.verify(sender, self.ballot.statement(epoch, self.attempt), self.signature)


class Lock(Record, frozen=True):
    attempt: Count
    ballot: Ballot
    signatures: Annotated[tuple[Signature, ...], Meta(max_length=limits.MEMBERS)]
    """Every member's, on preparing it."""

    def is_signed(self, epoch: Epoch, sender: bytes) -> bool:
        statement, everyone = (
            self.ballot.statement(epoch, self.attempt),
            (1 << len(epoch.indices)) - 1,
        )
        return bool(epoch.signers(statement, pack_mask(everyone), self.signatures))


class HardState(Record, frozen=True):
    """What must be on disk before anyone hears of it."""

    epoch: Digest
    attempt: Count = 0
    """0 until it joins."""
    prepare: Prepare | None = None
    """The last, for as long as it keeps the member frozen."""
    lock: Lock | None = None
    is_unsure: bool = False


class RecoveryStatus(Message, frozen=True, tag="RecoveryStatus"):
    state: HardState
    position: Count
    has_lost_enclave: bool
    checked: Annotated[tuple[PublicKey, ...], Meta(max_length=limits.MEMBERS)] = ()
    """The new enclaves that it would accept. Given from the second attempt on."""


@dataclass(frozen=True, slots=True)
class Situation:
    """How the replica stands."""

    progress: Progress
    is_closed: bool
    """Whether the log has closed the epoch."""
    has_lost_enclave: bool
    cards: Mapping[bytes, Member]
    """The new enclaves that it has checked, its own included."""
    deal: Callable[[Seeding], Seed | None]
    now_s: float


class UnanimousRecovery:
    def __init__(self, epoch: Epoch, signer: crypto.Signer, state: HardState | None) -> None:
        self._epoch = epoch
        self._signer = signer
        self.state = state if state and state.epoch == epoch.digest else HardState(epoch.digest)
        self.status: RecoveryStatus | None = None
        self._peers: dict[bytes, RecoveryStatus] = {}
        self._seen_unjoined: set[bytes] = set()
        self._timeout_s = math.inf

    @property
    def is_frozen(self) -> bool:
        return self.state.prepare is not None or self.state.is_unsure

    @property
    def only_follows(self) -> bool:
        """Whether it is of no more use in this epoch, so that its enclave is as good as lost."""
        return self.state.is_unsure and self.state.attempt > 0

    @property
    def lost(self) -> set[bytes]:
        """The peers that say their enclaves are."""
        return {peer for peer, status in self._peers.items() if status.has_lost_enclave}

    def last_position(self) -> float:
        if not self.state.is_unsure:
            return self.state.prepare.ballot.position if self.state.prepare else math.inf
        # One of these is correct, so it has not gone past a lock.
        positions = sorted((status.position for status in self._peers.values()), reverse=True)
        return next(iter(positions[self._witnesses - 1 :]), 0)

    def unheard(self) -> list[str] | None:
        """The members that it waits for, or None if no recovery is called for."""
        is_needed = self.status and self._is_needed(self.status.has_lost_enclave)
        if not (is_needed or self.state.prepare):
            return None
        here = {
            p for p, status in self._peers.items() if status.state.attempt >= self.state.attempt
        }
        return [m.name for m in self._epoch.members if m.key not in (self._signer.key, *here)]

    def successor(self, end: Progress) -> Epoch | None:
        ballot = self.state.lock and self.state.lock.ballot
        if not (ballot and ballot.is_at(end)):
            return None
        return ballot.change.successor(self._epoch, ballot.seed, end, resumed=True)

    def forget(self) -> None:
        """Call if the replica has lost data."""
        self.state = replace(self.state, is_unsure=self.state.lock is None)

    def reconnected(self, peer: bytes) -> None:
        """It may have lost its data since it last spoke."""
        self._peers.pop(peer, None)

    def receive(self, peer: bytes, status: RecoveryStatus) -> None:
        state, epoch = status.state, self._epoch
        if state.epoch != epoch.digest:
            return
        if peer not in self._peers or state != self._peers[peer].state:
            parts = state.prepare, state.lock
            if not all(part.is_signed(epoch, peer) for part in parts if part):
                raise ProtocolError("a signature on a recovery's ballot is wrong")
        self._peers[peer] = status
        if not state.attempt:
            self._seen_unjoined.add(peer)

    def poll(self, now: Situation) -> None:
        """Afterwards save `state`, and only then act on it or send `status`."""
        if self.state.attempt or self.state.is_unsure or self._peers or now.has_lost_enclave:
            self._advance(now)
            self._unfreeze()
        if self.state.attempt and self._are_all_at(self.state.attempt):
            self._prepare(now)
            self._lock(now)
        checked = tuple(card.enclave_key for card in now.cards.values() if self.state.attempt > 1)
        position = now.progress.position
        self.status = RecoveryStatus(self.state, position, now.has_lost_enclave, checked)

    # Attempts

    def _advance(self, now: Situation) -> None:
        attempt, faults = self.state.attempt, self._epoch.committee.faults
        theirs = sorted((status.state.attempt for status in self._peers.values()), reverse=True)
        attempt = max([attempt, int(self._is_needed(now.has_lost_enclave)), *theirs[faults:][:1]])
        if attempt == self.state.attempt > 0:
            states = self.state, *(status.state for status in self._peers.values())
            is_unsettled = any(state.prepare or state.attempt > attempt for state in states)
            if not (self._are_all_at(attempt) and (is_unsettled or self._would_do(now.cards, now))):
                self._timeout_s = math.inf
            elif now.now_s >= self._timeout_s:
                attempt += 1
            else:
                patience_s = min(attempt * limits.ATTEMPT_S, limits.ATTEMPT_MAX_S)
                self._timeout_s = min(self._timeout_s, now.now_s + patience_s)
        if attempt != self.state.attempt:
            self.state, self._timeout_s = replace(self.state, attempt=attempt), math.inf

    def _unfreeze(self) -> None:
        state = self.state
        if state.prepare and self._is_void(state.prepare.attempt):
            self.state = state = replace(state, prepare=None)
        # Then none of them holds any word of ours from before, or has acted on one.
        if state.is_unsure and len(self._seen_unjoined) == len(self._epoch.members) - 1:
            self.state = replace(state, is_unsure=False)

    def _is_void(self, attempt: int) -> bool:
        """Whether nobody has locked up to this attempt, or ever can."""
        return self._are_all_at(attempt + 1) and self._best_lock() is None

    def _are_all_at(self, attempt: int) -> bool:
        states = self.state, *(status.state for status in self._peers.values())
        return sum(state.attempt >= attempt for state in states) == len(self._epoch.members)

    @property
    def _witnesses(self) -> int:
        return self._epoch.committee.quorum - 1

    # Ballots

    def _prepare(self, now: Situation) -> None:
        state = self.state
        if now.is_closed or (state.prepare and state.prepare.attempt == state.attempt):
            return
        lock = self._best_lock()
        with suppress(Rejected):  # Two members show one enclave, as only software ones can.
            ballot = lock.ballot if lock else self._leaders_ballot(now)
            if ballot and ballot.is_at(now.progress):
                signature = self._signer.sign(ballot.statement(self._epoch, state.attempt))
                self.state = replace(state, prepare=Prepare(state.attempt, ballot, signature))

    def _lock(self, now: Situation) -> None:
        state, own = self.state, self.state.prepare
        if state.lock or not (
            own and own.attempt == state.attempt and own.ballot.is_at(now.progress)
        ):
            return
        locks = (status.state.lock for status in self._peers.values() if status.state.lock)
        if state.is_unsure and sum(lock.ballot == own.ballot for lock in locks) < self._witnesses:
            return  # It may have left this attempt before it forgot.
        prepares = {peer: status.state.prepare for peer, status in self._peers.items()}
        signatures = tuple(
            prepare.signature
            for key in self._epoch.indices
            if (prepare := prepares.get(key, own))
            and (prepare.attempt, prepare.ballot) == (own.attempt, own.ballot)
        )
        if len(signatures) == len(self._epoch.members):
            lock = Lock(own.attempt, own.ballot, signatures)
            self.state = replace(state, lock=lock, is_unsure=False)

    def _best_lock(self) -> Lock | None:
        shown = (status.state.lock for status in self._peers.values() if status.state.lock)
        return self.state.lock or max(shown, key=lambda lock: lock.attempt, default=None)

    def _leaders_ballot(self, now: Situation) -> Ballot | None:
        members, attempt = self._epoch.members, self.state.attempt
        leader = members[(attempt - 1) % len(members)].key
        if leader == self._signer.key:
            return self._propose(now)
        prepare = self._peers[leader].state.prepare
        is_sound = (
            prepare and prepare.attempt == attempt and self._accepts(prepare.ballot, leader, now)
        )
        return prepare.ballot if prepare and is_sound else None

    def _propose(self, now: Situation) -> Ballot | None:
        position, me = now.progress.position, self._signer.key
        if any(status.position != position for status in self._peers.values()):
            return None
        # At first every card is worth waiting for, since one that is left out takes another epoch.
        is_first = self.state.attempt == 1
        cards = now.cards if is_first else self._checked_by_all(now.cards)
        if (is_first and self._all_lost(now) - cards.keys()) or not self._would_do(cards, now):
            return None
        change = self._readmitting(cards)
        seed = now.deal(change.seeding(self._epoch))
        ballot = seed and Ballot(position, now.progress.digest, change, seed)
        return ballot if ballot and self._accepts(ballot, me, now) else None

    def _checked_by_all(self, cards: Mapping[bytes, Member]) -> dict[bytes, Member]:
        """A member that has restarted may never see again a card that the others remember."""
        return {
            key: card
            for key, card in cards.items()
            if all(card.enclave_key in status.checked for status in self._peers.values())
        }

    def _accepts(self, ballot: Ballot, leader: bytes, now: Situation) -> bool:
        added = {member.key: member for member in ballot.change.add}
        return (
            ballot.is_at(now.progress)
            and all(now.cards.get(key) == member for key, member in added.items())
            and ballot.change == self._readmitting(added)
            and self._would_do(added, now)
            and ballot.change.seeding(self._epoch).is_sound(
                ballot.seed, added.get(leader) or self._epoch.member(leader)
            )
        )

    def _readmitting(self, new: Mapping[bytes, Member]) -> ConfigChange:
        return ConfigChange.readmitting(*(new[key] for key in self._epoch.indices if key in new))

    def _all_lost(self, now: Situation) -> set[bytes]:
        return self.lost | ({self._signer.key} if now.has_lost_enclave else set())

    def _is_needed(self, has_lost_enclave: bool) -> bool:
        return len(self.lost) + has_lost_enclave >= self._epoch.committee.support

    def _would_do(self, new: Mapping[bytes, Member], now: Situation) -> bool:
        """Whether these enclaves would bring back a quorum that is lost."""
        still_lost = len(self._all_lost(now) - new.keys())
        return self._is_needed(now.has_lost_enclave) and still_lost < self._epoch.committee.support
