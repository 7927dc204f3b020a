"""The seed set-up: each enclave deals a share to all, and the seed is the hash of every share.

A dealing is signed for one roster. A host that shows its enclave a false roster learns only a
share that no other enclave accepts. The commitments go into every signature, so an enclave that
was given other shares than the genesis lists signs nothing that its peers accept.
"""

from collections.abc import Callable

from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox

from fides_bft import crypto, limits
from fides_bft.committee import Committee
from fides_bft.enclave.calls import Deal, Dealing, Found, Identity
from fides_bft.enclave.core import Secrets
from fides_bft.errors import EnclaveRefused


class Founder:
    """An enclave before it has a committee."""

    def __init__(self, random_bytes: Callable[[int], bytes]) -> None:
        self._signer = crypto.Signer(random_bytes(32))
        self._box_secret = PrivateKey(random_bytes(32))
        self._share = random_bytes(32)
        self._roster: tuple[Identity, ...] = ()
        self.identity = Identity(self._signer.key, bytes(self._box_secret.public_key))

    def deal(self, deal: Deal) -> Dealing:
        roster = deal.roster
        if self._roster:
            raise EnclaveRefused("this enclave has dealt its share already")
        if self.identity not in roster:
            raise EnclaveRefused("the roster leaves this enclave out")
        if not len({entry.signing_key for entry in roster}) == len(roster) <= limits.MEMBERS:
            raise EnclaveRefused(f"a roster lists up to {limits.MEMBERS} enclaves, each once")
        try:
            boxes = tuple(SealedBox(PublicKey(e.box_key)).encrypt(self._share) for e in roster)
        except CryptoError:
            raise EnclaveRefused("the roster holds an unusable key") from None
        self._roster = roster
        commitment = crypto.digest("share", self._share)
        signature = self._signer.sign(crypto.digest("dealing", roster, commitment))
        return Dealing(commitment, boxes, signature)

    def found(self, found: Found) -> Secrets:
        if not self._roster or len(found.dealings) != len(self._roster):
            raise EnclaveRefused("founding needs a dealing from every enclave of the roster")
        shares = [self._open(dealer, dealing) for dealer, dealing in enumerate(found.dealings)]
        committee = Committee(
            found.cluster,
            0,
            tuple(entry.signing_key for entry in self._roster),
            tuple(dealing.commitment for dealing in found.dealings),
        )
        return Secrets(committee, self._signer.secret, crypto.digest("seed", shares))

    def _open(self, dealer: int, dealing: Dealing) -> bytes:
        statement = crypto.digest("dealing", self._roster, dealing.commitment)
        if not crypto.verify(self._roster[dealer].signing_key, statement, dealing.signature):
            raise EnclaveRefused(f"dealing {dealer} is forged, or made for another roster")
        try:
            box = dealing.boxes[self._roster.index(self.identity)]
            share = SealedBox(self._box_secret).decrypt(box)
        except (CryptoError, IndexError):
            raise EnclaveRefused(f"dealing {dealer} holds no share for this enclave") from None
        if crypto.digest("share", share) != dealing.commitment:
            raise EnclaveRefused(f"the share in dealing {dealer} is not the one committed to")
        return share
