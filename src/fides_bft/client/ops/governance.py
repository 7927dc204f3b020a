"""A member's operator in governance: checking a change for itself, and then approving it."""

import asyncio
import contextlib
import time
from collections.abc import Collection, Sequence
from typing import Self

from fides_bft import limits
from fides_bft.base import codec, versions
from fides_bft.base.address import Address
from fides_bft.client.connection import Connection
from fides_bft.client.ops import status
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import Cluster
from fides_bft.consensus.registry import protocol_for
from fides_bft.errors import EvidenceRefused, ProtocolError, Rejected
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.net.handshake import Credentials, reaches
from fides_bft.wire import version1
from fides_bft.wire.governance import (
    NO_CHANGE,
    OUT_OF_TURN,
    PENDING_CHANGES,
    Approve,
    Command,
    PendingChange,
    SequencedPendingChanges,
    Show,
    Withdraw,
    check,
    ready_needed,
    sequenced,
)
from fides_bft.wire.messages import ApproveUpgrade, Report
from fides_bft.wire.requests import Kind

_CARDS = codec.Decoder(list[Card])


class GovernanceClient:
    """Any listed key may read `cluster` and `pending_changes`. The rest needs a member's."""

    def __init__(self, settings: Settings, past_epochs: Collection[bytes] = ()) -> None:
        """`past_epochs` gives the digests of any before the one in `settings`."""
        self._settings = settings
        self._past_epochs = past_epochs

    async def __aenter__(self) -> Self:
        self._connection = Connection(self._settings)
        try:
            self.pending_changes = (await self._say(Show())).pending_changes
            is_version1 = version1.applies_to(self.cluster.epoch)
            if is_version1 and (upgrade := await self._upgrade()).approvals:
                self.pending_changes += (upgrade,)
        except BaseException:
            await self._connection.close()
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._connection.close()

    @property
    def cluster(self) -> Cluster:
        return self._connection.links.cluster

    def pending_change(self, prefix: str) -> PendingChange:
        found = self._matching(prefix)
        if len(prefix) < len(short_id(ConfigChange())) or len(found) != 1:
            raise Rejected(
                f"no pending change has the id {prefix!r}. It may be in effect already: see"
                " `fides member list`"
            )
        return found[0]

    async def cards_of(self, pending: PendingChange) -> list[Card]:
        shown = (await self._say(Show(pending.change.id))).pending_changes
        encoded = next((each.cards for each in shown if each.change == pending.change), b"")
        try:
            return codec.decode(_CARDS, encoded)
        except ProtocolError:
            return []

    def verify(self, card: Card) -> Member:
        epoch, chain = self.cluster.epoch, self._connection.links.chain
        numbers = range(chain.earliest.number, epoch.number + 1)
        known = {
            *self._past_epochs,
            *(chain.certificate(number).epoch.digest for number in numbers),
        }
        try:
            if card.challenge not in known:
                raise EvidenceRefused("its card was made with a cluster.toml that is not ours")
            return card.verify(epoch.policy, epoch.charter, time.time())
        except EvidenceRefused as error:
            raise EvidenceRefused(f"the enclave of {card.name} is refused: {error}") from None

    def is_in_effect(self, change: ConfigChange) -> bool:
        """Whether it is what opened the current epoch, as for an operator who comes a bit late."""
        epoch = self.cluster.epoch
        is_announced = epoch.opening and epoch.opening.addresses == change.addresses
        return bool(change.add and is_announced) and change.shows_in(epoch)

    async def approve(self, change: ConfigChange, cards: Sequence[Card]) -> PendingChange:
        """Check that the cards prove what the change says, and that it keeps a quorum."""
        epoch = self.cluster.epoch
        if not protocol_for(epoch.charter.ordering, epoch.charter.trusted).logs_every_vote:
            raise Rejected("this baseline cannot change its epoch: found a new cluster")
        if change.add != tuple(map(self.verify, cards)) or change.addresses != announced(cards):
            raise EvidenceRefused(
                "the change does not come with the cards of those it adds: get them, and run"
                " `fides member add` or `replace` yourself"
            )
        check(change, epoch)
        if version1.applies_to(epoch) and not (
            change.protocol or version1.knows(change, epoch.policy)
        ):
            raise Rejected("that needs protocol version 2: run `fides member upgrade` first")
        if change.protocol > versions.LATEST:
            raise Rejected(f"this release of Fides does not know version {change.protocol}")
        if version1.is_upgrade(change, epoch):
            return await self._upgrade(ApproveUpgrade(True))
        await self._check_quorum(change)
        reply = await self._say_in_turn(
            Approve(change, epoch.policy, codec.encode(cards) if cards else b"")
        )
        return next(pending for pending in reply.pending_changes if pending.change == change)

    async def withdraw(self, prefix: str) -> ConfigChange | None:
        """Returns the change, unless none with this id is pending. Either way, an approval that is
        still on its way will not count, from protocol version 2 on.
        """
        if version1.applies_to(self.cluster.epoch):
            change = self.pending_change(prefix).change
            if version1.is_upgrade(change, self.cluster.epoch):
                await self._upgrade(ApproveUpgrade(False))
            else:
                await self._say(Withdraw(change.id))
            return change
        if not self._matching(prefix):
            # Our number is then used up. But a held approval may have got there first.
            self.pending_changes = (await self._say_in_turn(Withdraw(NO_CHANGE))).pending_changes
            if not self._matching(prefix):
                return None
        change = self.pending_change(prefix).change
        await self._say_in_turn(Withdraw(change.id))
        return change

    async def left_behind(self, version: int) -> list[str]:
        """The members that are not seen to run a release that knows this version."""
        cluster, _, releases = await self._reports()
        knowing = {key for key, release in releases.items() if release.protocol >= version}
        return [member.name for member in cluster.epoch.members if member.key not in knowing]

    async def outcome(self, change: ConfigChange, since: int) -> Epoch | None:
        """The epoch after `since` in which an approved change takes effect, if that is soon."""
        links = self._connection.links
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._settings.timeout_s):
                while True:
                    for number in range(since + 1, links.chain.latest.number + 1):
                        if change.shows_in(epoch := links.chain.certificate(number).epoch):
                            return epoch
                    await links.moved_on.wait()
                    links.moved_on.clear()
        return None

    def _matching(self, prefix: str) -> list[PendingChange]:
        return [m for m in self.pending_changes if m.change.id.hex().startswith(prefix.lower())]

    async def _say_in_turn(self, command: Approve | Withdraw) -> SequencedPendingChanges:
        """Again if the epoch changes, or if an earlier command that was held takes its number."""
        tries_left = limits.GOVERNANCE_TRIES
        while True:
            tries_left -= 1
            reply = await self._say(Show())
            epoch = self._connection.links.chain.get(reply.epoch) or self.cluster.epoch
            try:
                return await self._say(sequenced(epoch, reply.next_number, command))
            except Rejected as error:
                is_late = str(error) in OUT_OF_TURN or self.cluster.epoch != epoch
                if not (is_late and tries_left):
                    raise

    async def _say(self, command: Command) -> SequencedPendingChanges:
        answer = await self._connection.call(Kind.GOVERNANCE, codec.encode(command))
        return codec.decode(PENDING_CHANGES, answer)

    async def _reports(self, vote: ApproveUpgrade | None = None) -> status.Reports:
        patience_s = min(self._settings.timeout_s, limits.READINESS_S)
        return await status.reports(Settings(self.cluster, self._settings.signer, patience_s), vote)

    async def _upgrade(self, vote: ApproveUpgrade | None = None) -> PendingChange:
        """Under version 1 each replica keeps its own member's approval."""
        cluster, heard, releases = await self._reports(vote)
        me = self._settings.signer.key
        if vote and me not in cluster.epoch.indices:
            raise Rejected("only a member may approve a change")
        if vote and (me not in releases or releases[me].protocol == versions.FIRST):
            cause = (
                f"runs release {releases[me].name}" if me in releases else f"is down ({heard[me]})"
            )
            raise Rejected(
                f"{cluster.epoch.member(me).name} {cause}, and only a running replica that knows"
                f" protocol version {versions.LATEST} can vote on it: start it on this release"
            )
        approvals = tuple(key for key, release in releases.items() if release.approves_upgrade)
        return PendingChange(version1.UPGRADE, b"", approvals)

    async def _check_quorum(self, change: ConfigChange) -> None:
        cluster = self.cluster
        epoch, added = cluster.epoch, [Address.parse(text) for _, text in change.addresses]
        staying, quorum = change.staying(epoch), change.draft(epoch).committee.quorum
        taken = [cluster.by_key()[member.key] for member in staying]
        taken += [
            Address.parse(text)
            for other in self.pending_changes
            for name, text in other.change.addresses
            if self._settings.signer.key in other.approvals and name not in dict(change.addresses)
        ]
        for address in added:
            if (taken + added).count(address) > 1:
                raise Rejected(f"{address} is another member's address")
        if len(staying) == len(epoch.members) and not added:
            return
        needed = ready_needed(change, epoch)
        unready = await self._unready(staying, needed)
        if (ready := len(staying) - len(unready)) < needed:
            raise Rejected(
                f"it would lose the quorum, which would be {quorum}, with {', '.join(unready)} not"
                " ready: see `fides status`, and mend, remove or replace such members first"
            )
        if ready < quorum:
            own = Credentials(epoch.cluster, self._settings.signer)
            probes = (reaches(a, m.key, own) for a, m in zip(added, change.add, strict=True))
            if ready + sum(await asyncio.gather(*probes)) < quorum:
                raise Rejected(
                    f"it would lose the quorum, which would be {quorum}, unless the newcomers are"
                    " running: `fides start` them first"
                )

    async def _unready(self, members: list[Member], needed: int) -> list[str]:
        """One that is up gets a moment, since it may be catching up on the last change."""
        deadline_s = time.monotonic() + min(self._settings.timeout_s, limits.READINESS_S)
        while True:
            heard = (await self._reports()).heard
            unready = [m.name for m in members if not _is_ready(heard.get(m.key))]
            up = sum(isinstance(heard.get(m.key), Report) for m in members)
            if not len(members) - len(unready) < needed <= up or time.monotonic() > deadline_s:
                return unready
            await asyncio.sleep(limits.READINESS_S / 20)


def _is_ready(report: Report | str | None) -> bool:
    return isinstance(report, Report) and report.unready_reason is None


def cautions(change: ConfigChange, epoch: Epoch) -> list[str]:
    """What an operator should know before approving a change that is otherwise sound."""
    after, found = change.draft(epoch), []
    if _has_administrator(epoch) and not _has_administrator(after):
        found.append(
            "It removes the last administrator, so nobody could take a backup until the members"
            " add another."
        )
    if len(after.members) == after.committee.quorum and after.indices != epoch.indices:
        found.append(
            f"It leaves no member to spare: a quorum would be all {len(after.members)}, so the"
            " cluster would stop whenever one is down, and one that is lost could not be replaced."
        )
    return found


def _has_administrator(epoch: Epoch) -> bool:
    return any(client.role == "admin" for client in epoch.clients)


def approvals_needed(change: ConfigChange, epoch: Epoch) -> int:
    is_outside_the_log = version1.is_upgrade(change, epoch)
    return version1.votes_needed(epoch) if is_outside_the_log else epoch.committee.quorum


def announced(cards: Sequence[Card]) -> tuple[tuple[str, str], ...]:
    return tuple((card.name, card.address) for card in cards)


def short_id(change: ConfigChange) -> str:
    """Too long for anyone to find another change with the same."""
    return change.id.hex()[:20]
