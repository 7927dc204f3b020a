"""A card: how a replica introduces itself and its enclave, to founders or to a running cluster."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from fides_bft.attest import verifying
from fides_bft.attest.policy import Policy
from fides_bft.base import crypto
from fides_bft.base.codec import Digest, Message, Signature
from fides_bft.enclave.calls import Evidence, Identity
from fides_bft.errors import EvidenceRefused
from fides_bft.membership import seeding
from fides_bft.membership.epoch import GenesisParams, Member, Name


class Card(Message, frozen=True, tag="Card"):
    name: Name
    address: Annotated[str, Meta(max_length=300)]
    challenge: Digest
    """The digest of a plan or an epoch. It names the cluster, and dates the evidence."""
    identity: Identity
    evidence: Evidence
    coin_key: Annotated[bytes, Meta(max_length=96)] = b""
    signature: Signature = bytes(64)

    def signed_by(self, owner: crypto.Signer, charter: GenesisParams) -> "Card":
        card = replace(self, coin_key=seeding.coin_key(charter, owner))
        return replace(card, signature=owner.sign(card._statement()))

    @property
    def report_data(self) -> bytes:
        return self.identity.report_data(self.challenge)

    @property
    def is_signed(self) -> bool:
        return crypto.verify(self.identity.owner, self._statement(), self.signature)

    def verify(self, policy: Policy, charter: GenesisParams, now_s: float) -> Member:
        """The member that this card proves. The caller checks the challenge."""
        identity, restart = self.identity, charter.restart
        if not self.is_signed:
            raise EvidenceRefused("the card is not signed by the enclave's owner")
        if identity.sealed != (restart == "sealed"):
            does = "seals" if identity.sealed else "does not seal"
            raise EvidenceRefused(f"the enclave {does} its keys, and the cluster is `{restart}`")
        if not seeding.is_coin_key(charter, self.coin_key):
            raise EvidenceRefused("the card's key for the coin does not suit this cluster")
        measurement = verifying.verify(self.evidence, policy, self.report_data, now_s)
        keys = identity.owner, identity.signing_key, identity.box_key
        return Member(self.name, *keys, self.evidence.platform, measurement, self.coin_key)

    def _statement(self) -> bytes:
        keys = self.identity, self.coin_key
        return crypto.digest("card", self.name, self.address, self.challenge, *keys)
