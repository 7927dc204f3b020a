"""An enclave: its keys, the seeds that it deals and receives, and the epoch that it signs for.

It need not judge lists. A dealing is signed for one list, and is a new share each time. Every
header and coin covers the committee, with the commitments to its seed. So a host that shows its
enclave a false list gets only shares, signatures and coins that nobody accepts.
"""

from collections.abc import Callable

from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey

from fides_bft.base import crypto
from fides_bft.base.codec import Record
from fides_bft.enclave import calls
from fides_bft.enclave.components import Components
from fides_bft.errors import EnclaveRefused

_NONCE = bytes(Box.NONCE_SIZE)  # Each dealing has a key of its own, which encrypts one share.


class Keys(Record, frozen=True):
    """All that an enclave seals, if it seals anything."""

    signing_secret: bytes
    box_secret: bytes
    owner: bytes
    sealed: bool


class Enclave:
    def __init__(
        self,
        keys: Keys,
        random_bytes: Callable[[int], bytes],
        evidence: Callable[[bytes], calls.Evidence],
    ) -> None:
        self._signer = crypto.Signer(keys.signing_secret)
        self._box_secret = PrivateKey(keys.box_secret)
        self._random_bytes = random_bytes
        self._evidence = evidence
        box_key = bytes(self._box_secret.public_key)
        self.identity = calls.Identity(self._signer.key, box_key, keys.owner, keys.sealed)
        self.components: Components | None = None

    def answer(self, question: calls.Question) -> calls.Response:
        if isinstance(question, calls.SignVertex):
            if self.components is None:
                raise EnclaveRefused("it has entered no epoch")
            return calls.SignedHeader(self.components.call(question))
        if isinstance(question, calls.Enter):
            return self._enter(question)
        if isinstance(question, calls.Deal):
            return self._deal(question)
        return self._evidence(self.identity.report_data(question.challenge))

    def _deal(self, deal: calls.Deal) -> calls.Dealing:
        share, sender = self._random_bytes(32), PrivateKey(self._random_bytes(32))
        try:
            boxes = tuple(
                bytes(sender.public_key)
                + Box(sender, PublicKey(key)).encrypt(share, _NONCE).ciphertext
                for key in deal.box_keys
            )
        except CryptoError:
            raise EnclaveRefused("the list holds an unusable key") from None
        commitment = crypto.digest("share", share)
        signature = self._signer.sign(deal.statement(commitment, boxes))
        return calls.Dealing(commitment, boxes, signature)

    def _enter(self, enter: calls.Enter) -> calls.Entered:
        """The counter is the epoch and then the round, so there is no way back to an epoch."""
        committee, current = enter.committee(), self.components
        if current and current.committee == committee:
            return calls.Entered(current.last)
        if current and current.committee.epoch >= committee.epoch:
            raise EnclaveRefused(f"the counter has reached epoch {current.committee.epoch}")
        if self._signer.key not in committee.enclave_keys:
            raise EnclaveRefused("the list leaves this enclave out")
        shares = [
            self._open(enter.boxes[index * calls.BOX_BYTES :][: calls.BOX_BYTES], commitment)
            for index, commitment in enumerate(committee.seed_commitments)
        ]
        self.components = Components(committee, self._signer, crypto.digest("seed", shares))
        return calls.Entered(None)

    def _open(self, box: bytes, commitment: bytes) -> bytes:
        try:
            share = Box(self._box_secret, PublicKey(box[:32])).decrypt(box[32:], _NONCE)
        except CryptoError:
            raise EnclaveRefused("a share of the seed is not for this enclave") from None
        if crypto.digest("share", share) != commitment:
            raise EnclaveRefused("a share of the seed is not the one committed to")
        return share
