"""The paper's three trusted components: round certifier, monotonic counter and coin."""

from collections.abc import Sequence
from dataclasses import dataclass

from blake3 import blake3
from msgspec.structs import replace

from fides_bft import crypto, limits
from fides_bft.codec import pack_mask
from fides_bft.committee import Committee, Stamp, parents_digest
from fides_bft.enclave.calls import COIN_DEPTH, Answer, Call
from fides_bft.errors import EnclaveRefused


@dataclass(frozen=True)
class Secrets:
    """Everything that an enclave seals."""

    committee: Committee
    signing_secret: bytes
    seed: bytes

    def leader(self, round: int) -> int:
        draw = blake3(crypto.digest("coin", self.committee.domain, round), key=self.seed)
        return int.from_bytes(draw.digest(), "big") % self.committee.size


@dataclass(frozen=True, slots=True)
class _Certificate:
    """A quorum that has been checked. It never leaves the enclave, so it needs no signature."""

    round: int
    parents: bytes
    parents_digest: bytes


class Enclave:
    def __init__(self, secrets: Secrets) -> None:
        self.committee = secrets.committee
        self._signer = crypto.Signer(secrets.signing_secret)
        self._secrets = secrets
        self.member = self.committee.enclave_keys.index(self._signer.key)
        self._last: Stamp | None = None

    def call(self, call: Call) -> Answer:
        if len(call.coins) > limits.COINS_PER_CALL:
            raise EnclaveRefused(f"more than {limits.COINS_PER_CALL} coins in one call")
        certificate = self._certify(call.certified, call.quorum)
        leaders = tuple(self._leader(certificate, round) for round in call.coins)
        stamp = None if call.body_digest is None else self._sign(certificate, call.body_digest)
        return Answer(stamp, leaders)

    def _certify(self, round: int, quorum: Sequence[Stamp]) -> _Certificate:
        """RAC: check that a quorum of distinct members have each signed a vertex of `round`."""
        if round > 0 and len(quorum) < self.committee.quorum:
            raise EnclaveRefused(f"short quorum: {len(quorum)} of {self.committee.quorum}")
        mask, digests = 0, []
        for stamp in quorum:
            if stamp.round != round:
                raise EnclaveRefused(f"a vertex of round {stamp.round} in a quorum of {round}")
            if stamp.source < mask.bit_length():
                raise EnclaveRefused(f"member {stamp.source} is repeated or out of order")
            digest = self.committee.digest(stamp)
            if stamp != self._last and not self.committee.is_authentic(stamp, digest):
                raise EnclaveRefused(f"forged vertex of member {stamp.source}")
            mask |= 1 << stamp.source
            digests.append(digest)
        return _Certificate(round, pack_mask(mask), parents_digest(digests))

    def _sign(self, certificate: _Certificate, body_digest: bytes) -> Stamp:
        """MC: the counter is the round. It may skip ahead, and repeats only its last answer."""
        stamp = Stamp(
            self.committee.epoch,
            certificate.round + 1,
            self.member,
            certificate.parents,
            certificate.parents_digest,
            body_digest,
            b"",
        )
        last = self._last
        if last is not None and stamp.round <= last.round:
            if replace(stamp, signature=last.signature) == last:
                return last
            raise EnclaveRefused(f"a second vertex: the counter has reached round {last.round}")
        self._last = replace(stamp, signature=self._signer.sign(self.committee.digest(stamp)))
        return self._last

    def _leader(self, certificate: _Certificate, round: int) -> int:
        """RNG: the same leader in every enclave, known to no host ahead of time."""
        if certificate.round < round + COIN_DEPTH:
            raise EnclaveRefused(f"the coin of round {round} is asked for early")
        return self._secrets.leader(round)
