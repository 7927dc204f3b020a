"""The cards of members whose enclaves have restarted under `rejoin`, ours included."""

import math
from collections import defaultdict

from fides_bft import limits
from fides_bft.errors import EvidenceRefused, FidesError, Rejected
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.replica.ports import Ports


class Readmissions:
    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self.own: Card | None = None
        self.verified: dict[bytes, Member] = {}
        """The new enclave of each such member, once we have checked its evidence."""
        self._challenge = b""
        self._heard: dict[bytes, Card] = {}
        self._checked: dict[bytes, Card] = {}
        self._busy_until_s: dict[bytes, float] = defaultdict(lambda: -math.inf)
        self._uncharged: list[bytes] = []
        self._own_generation: int | None = None
        self._renew_s = -math.inf

    def receive(self, peer: bytes, card: Card) -> None:
        self._heard[peer] = card

    def charge(self, readmitted: bytes | None) -> None:
        """Call as an epoch ends. A member pays for its readmission, whoever checked the card."""
        if readmitted and readmitted not in self.verified:
            self._uncharged = [*self._uncharged, readmitted][-limits.READMISSIONS :]

    def poll(self, epoch: Epoch, is_spent: bool, now_s: float, clock_ms: int) -> None:
        """An enclave that `is_spent` applies like a new one."""
        while self._uncharged:
            self._use_allowance(self._uncharged.pop(), limits.READMISSION_S, now_s)
        if self._challenge != epoch.digest:
            self._challenge, self.own, self._own_generation = epoch.digest, None, None
            self.verified, self._checked = {}, {}
        self._renew_own(epoch, is_spent, now_s)
        heard, self._heard = self._heard, {}
        for key, card in heard.items():
            is_theirs = key in epoch.indices and card.identity.owner == key
            if not is_theirs or card.challenge != epoch.digest or card == self._checked.get(key):
                continue
            if self._may_check(card, now_s):
                self._check(epoch, card, clock_ms)

    def _renew_own(self, epoch: Epoch, is_spent: bool, now_s: float) -> None:
        enclave, me = self._ports.enclave, epoch.member(self._ports.identity.key)
        identity = enclave.identity
        if identity is None or (identity.signing_key == me.enclave_key and not is_spent):
            return
        if self._own_generation != enclave.generation:
            self.own, self._own_generation, self._renew_s = None, enclave.generation, now_s
        try:
            if now_s >= self._renew_s and (evidence := enclave.evidence(epoch.digest)):
                card = Card(me.name, "", epoch.digest, identity, evidence)
                self.own, self._renew_s = (
                    card.signed_by(self._ports.identity, epoch.charter),
                    now_s + limits.CARD_S,
                )
                self._ports.outbox.send(None, self.own)
        except FidesError as error:
            self._renew_s = now_s + limits.CARD_RETRY_S
            self._ports.logger.error("cannot apply for readmission: %s", error)
        if self.own:
            self._heard[me.key] = self.own

    def _may_check(self, card: Card, now_s: float) -> bool:
        """Fresh evidence for an enclave that we have accepted in this epoch costs little."""
        verified = self.verified.get(card.identity.owner)
        is_renewal = verified and verified.enclave_key == card.identity.signing_key
        cost_s = limits.STATUS_S if is_renewal else limits.READMISSION_S
        return self._use_allowance(card.identity.owner, cost_s, now_s)

    def _use_allowance(self, member: bytes, cost_s: float, now_s: float) -> bool:
        """Returns whether the member had any left. Time restores it."""
        start_s = max(self._busy_until_s[member], now_s)
        if start_s - now_s >= limits.READMISSIONS * limits.READMISSION_S:
            return False
        self._busy_until_s[member] = start_s + cost_s
        return True

    def _check(self, epoch: Epoch, card: Card, clock_ms: int) -> None:
        listed = epoch.member(card.identity.owner)
        self._checked[listed.key] = card
        try:
            member = card.verify(epoch.policy, epoch.charter, clock_ms / 1000)
            ConfigChange.readmitting(member).draft(epoch)
        except (EvidenceRefused, Rejected) as error:
            self._ports.logger.warning("not readmitting %s: %s", listed.name, error)
        else:
            self.verified[listed.key] = member
