"""The chain of epochs. Whoever trusts one of them can check all the others.

Forwards, each is signed by f+1 members of the one before, of whom one is correct. Backwards, each
names the digest of the one before.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.base.codec import Count, Digest, Mask, Message, Record, Signature
from fides_bft.errors import ProtocolError
from fides_bft.membership.epoch import Epoch


def vote_statement(epoch_digest: bytes) -> bytes:
    """What a member signs to found a cluster, or to close its epoch in favour of the next."""
    return crypto.digest("endorsement", epoch_digest)


class EpochVote(Message, frozen=True, tag="Endorsement"):
    """A member's signature on the epoch after this one, whichever way this one closed."""

    epoch: Count
    successor: Digest
    signature: Signature


class EpochCertificate(Record, frozen=True):
    """An epoch, with the signatures of the one before. The genesis needs none."""

    epoch: Epoch
    signers: Mask = b""
    signatures: Annotated[tuple[Signature, ...], Meta(max_length=limits.MEMBERS)] = ()

    @classmethod
    def of(
        cls, before: Epoch, epoch: Epoch, signatures: Mapping[bytes, bytes]
    ) -> "EpochCertificate | None":
        """Given checked signatures by key, an epoch certificate if they are enough."""
        certificate = cls(epoch, *before.tally(signatures))
        return certificate if len(certificate.signatures) >= certificate._needed(before) else None

    def follows(self, before: Epoch) -> bool:
        opening, statement = self.epoch.opening, vote_statement(self.epoch.digest)
        return (
            opening is not None
            and (opening.cluster, opening.previous) == (before.cluster, before.digest)
            and (opening.number, self.epoch.charter) == (before.number + 1, before.charter)
            and self.epoch.protocol >= before.protocol
            and len(before.signers(statement, self.signers, self.signatures))
            >= self._needed(before)
        )

    def _needed(self, before: Epoch) -> int:
        # No log orders a recovery, so only unanimity rules out a second one, or a later commit.
        is_recovered = self.epoch.opening and self.epoch.opening.resumed
        return len(before.members) if is_recovered else before.committee.faults + 1


class Epochs(Message, frozen=True, tag="Epochs"):
    """Consecutive epoch certificates, oldest first."""

    certificates: Annotated[tuple[EpochCertificate, ...], Meta(max_length=limits.PAGE_EPOCHS)]


class Chain:
    def __init__(self, trusted_epoch: Epoch) -> None:
        self.latest = self.earliest = trusted_epoch
        self._certificates = {} if trusted_epoch.number else {0: EpochCertificate(trusted_epoch)}
        """One for each epoch after the earliest that we know, and one for the genesis."""

    def get(self, number: int) -> Epoch | None:
        if certificate := self._certificates.get(number):
            return certificate.epoch
        return self.earliest if number == self.earliest.number else None

    def certificate(self, number: int) -> EpochCertificate:
        """For an epoch that we know. The earliest has no signatures."""
        return (
            EpochCertificate(self.earliest)
            if number == self.earliest.number
            else self._certificates[number]
        )

    def spans(self, number: int, position: int) -> bool:
        """Whether this epoch is known, and has not closed before this commit."""
        successor = self.get(number + 1)
        is_past_its_end = successor and successor.opening and position > successor.opening.position
        return self.get(number) is not None and not is_past_its_end

    def learn(self, certificates: Iterable[EpochCertificate]) -> None:
        """Take those that join up with what we know."""
        offered = {certificate.epoch.number: certificate for certificate in certificates}
        while (later := offered.get(self.earliest.number)) and later.signatures:
            if not (earlier := offered.get(later.epoch.number - 1)):
                break
            if later.epoch != self.earliest or not later.follows(earlier.epoch):
                raise ProtocolError(f"epoch {earlier.epoch.number} is not this cluster's")
            self._certificates[later.epoch.number] = later
            self.earliest = earlier.epoch
            if not earlier.epoch.number:
                self._certificates[0] = EpochCertificate(earlier.epoch)
        while (later := offered.get(self.latest.number + 1)) and later.signatures:
            if not later.follows(self.latest):
                raise ProtocolError(f"epoch {later.epoch.number} lacks the members' signatures")
            self.latest, self._certificates[later.epoch.number] = later.epoch, later

    def after(self, number: int, through: int | None = None) -> Epochs | None:
        """A page of the epochs that follow this one."""
        last = self.latest.number if through is None else through
        page = self._page(range(number + 1, last + 1))
        return Epochs(tuple(page)) if page else None

    def before(self, number: int) -> Epochs | None:
        """A page that ends with this epoch."""
        page = self._page(range(number, -1, -1)) if number else []
        return Epochs(tuple(reversed(page))) if len(page) > 1 else None

    def _page(self, numbers: range) -> list[EpochCertificate]:
        page: list[EpochCertificate] = []
        size_bytes = 0
        for number in numbers[: limits.PAGE_EPOCHS]:
            if number not in self._certificates or (
                size_bytes > limits.PAGE_BYTES and len(page) > 1
            ):
                break
            page.append(self._certificates[number])
            size_bytes += len(codec.encode(page[-1]))
        return page
