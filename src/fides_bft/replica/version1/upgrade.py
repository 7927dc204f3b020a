"""A member's vote to leave protocol version 1. `version1` says why it is outside the log."""

import math

from fides_bft import limits
from fides_bft.base import codec, crypto, versions
from fides_bft.errors import ProtocolError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import Term
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.auto_voter import Delegate
from fides_bft.replica.reconfiguration.epoch_store import Annals
from fides_bft.wire import version1
from fides_bft.wire.version1 import Upgrade, UpgradeVote

_APPROVAL = codec.Decoder(bool)
_APPROVAL_FILE = "upgrade"


class UpgradeVoter:
    def __init__(self, ports: Ports, annals: Annals) -> None:
        self._ports = ports
        self._annals = annals
        self.approves = any(annals.slips.read(_APPROVAL_FILE, _APPROVAL))
        """Our operator's word. It outlasts restarts and other changes."""
        self._votes: dict[bytes, UpgradeVote] = {}
        self._proposed_s = -math.inf

    def approve(self, approves: bool) -> None:
        if approves != self.approves:
            self._annals.slips.write({_APPROVAL_FILE: approves})
            self.approves = approves

    def hear(self, peer: bytes, vote: UpgradeVote) -> None:
        epoch = self._annals.latest
        if vote.epoch != epoch.number or peer not in epoch.seats:
            return
        statement = version1.upgrade_statement(epoch)
        if vote.signature and not crypto.verify(peer, statement, vote.signature):
            raise ProtocolError("the signature on a vote to upgrade is wrong")
        self._votes[peer] = vote

    def share(self, peer: bytes) -> None:
        own = self._votes.get(self._ports.identity.key)
        if own and own.epoch == self._annals.latest.number and self._is_upgraded(peer):
            self._ports.outbox.send(peer, own)

    def requests(self, term: Term, delegate: Delegate, position: int, now_s: float) -> list[bytes]:
        """For our backlog: the one that closes the epoch, if it is due."""
        epoch, me = self._annals.latest, self._ports.identity.key
        if not version1.rules(epoch) or not (self.approves or me in self._votes):
            return []
        # Those who sign must be able to go on without the rest, though spare enclaves may be dead.
        can_propose = term.hindrance() is None
        is_fit = can_propose or (epoch.charter.spare_enclaves > 0 and not term.consensus.is_seated)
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
        seed = delegate.deal(version1.UPGRADE.seeding(epoch))
        return [delegate.signed(Upgrade(*epoch.tally(signatures), seed), position)] if seed else []

    def _vote(self, epoch: Epoch, has_enough: bool) -> UpgradeVote:
        signer, signs = self._ports.identity, self.approves and has_enough
        own = self._votes.get(signer.key)
        stance = epoch.number, self.approves, signs
        if own and (own.epoch, own.approves, bool(own.signature)) == stance:
            return own
        signature = signer.sign(version1.upgrade_statement(epoch)) if signs else None
        own = self._votes[signer.key] = UpgradeVote(epoch.number, self.approves, signature)
        for peer in self._annals.peers:
            self.share(peer)
        return own

    def _is_upgraded(self, member: bytes) -> bool:
        return self._annals.versions.get(member, versions.FIRST) > versions.FIRST
