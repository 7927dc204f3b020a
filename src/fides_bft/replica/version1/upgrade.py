"""A member's vote to leave protocol version 1. `version1` says why it is outside the log."""

import math

from fides_bft import limits
from fides_bft.base import codec, crypto, versions
from fides_bft.errors import ProtocolError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.auto_voter import AutoVoter
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.wire import version1
from fides_bft.wire.version1 import Upgrade, UpgradeVote

_APPROVAL = codec.Decoder(bool)
_APPROVAL_FILE = "upgrade"


class UpgradeVoter:
    def __init__(self, ports: Ports, epoch_store: EpochStore) -> None:
        self._ports = ports
        self._epoch_store = epoch_store
        self.approves = any(epoch_store.record_files.read(_APPROVAL_FILE, _APPROVAL))
        """Our operator's word. It outlasts restarts and other changes."""
        self._votes: dict[bytes, UpgradeVote] = {}
        self._proposed_s = -math.inf

    def approve(self, approves: bool) -> None:
        if approves != self.approves:
            self._epoch_store.record_files.write({_APPROVAL_FILE: approves})
            self.approves = approves

    def receive(self, peer: bytes, vote: UpgradeVote) -> None:
        epoch = self._epoch_store.latest
        if vote.epoch != epoch.number or peer not in epoch.indices:
            return
        statement = version1.upgrade_statement(epoch)
        if vote.signature and not crypto.verify(peer, statement, vote.signature):
            raise ProtocolError("the signature on a vote to upgrade is wrong")
        self._votes[peer] = vote

    def share(self, peer: bytes) -> None:
        own = self._votes.get(self._ports.identity.key)
        if own and own.epoch == self._epoch_store.latest.number and self._is_upgraded(peer):
            self._ports.outbox.send(peer, own)

    def requests(
        self, driver: EpochDriver, auto_voter: AutoVoter, position: int, now_s: float
    ) -> list[bytes]:
        """For our mempool: the one that closes the epoch, if it is due."""
        epoch, me = self._epoch_store.latest, self._ports.identity.key
        if not version1.applies_to(epoch) or not (self.approves or me in self._votes):
            return []
        # Those who sign must be able to go on without the rest, though spare enclaves may be dead.
        can_propose = driver.refusal_reason() is None
        is_fit = can_propose or (epoch.charter.spare_enclaves > 0 and not driver.consensus.can_sign)
        votes = {
            key: vote
            for key, vote in self._votes.items()
            if vote.epoch == epoch.number and vote.approves and self._is_upgraded(key)
        }
        own = self._vote(epoch, is_fit and len({me, *votes}) >= version1.votes_needed(epoch))
        signatures = {key: v.signature for key, v in (votes | {me: own}).items() if v.signature}
        is_due = can_propose and now_s >= self._proposed_s + limits.ASK_AGAIN_S
        if not (own.signature and is_due and len(signatures) >= version1.votes_needed(epoch)):
            return []
        self._proposed_s = now_s
        seed = auto_voter.deal(version1.UPGRADE.seeding(epoch))
        return (
            [auto_voter.signed(Upgrade(*epoch.tally(signatures), seed), position)] if seed else []
        )

    def _vote(self, epoch: Epoch, has_enough: bool) -> UpgradeVote:
        signer, signs = self._ports.identity, self.approves and has_enough
        own = self._votes.get(signer.key)
        wanted = epoch.number, self.approves, signs
        if own and (own.epoch, own.approves, bool(own.signature)) == wanted:
            return own
        signature = signer.sign(version1.upgrade_statement(epoch)) if signs else None
        own = self._votes[signer.key] = UpgradeVote(epoch.number, self.approves, signature)
        for peer in self._epoch_store.peers:
            self.share(peer)
        return own

    def _is_upgraded(self, member: bytes) -> bool:
        return self._epoch_store.versions.get(member, versions.FIRST) > versions.FIRST
