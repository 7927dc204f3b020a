"""What stands where the enclave would in a cluster that trusts none: a key, and no checks."""

from typing import TypeVar, cast

from fides_bft.base import crypto
from fides_bft.enclave.calls import (
    Attest,
    Enter,
    Entered,
    Evidence,
    Identity,
    Question,
    Response,
    SignedHeader,
    SignVertex,
)
from fides_bft.enclave.committee import Committee, unsigned_header
from fides_bft.errors import EnclaveRefused

R = TypeVar("R", bound=Response)


class NullEnclave:
    generation = 0

    def __init__(self, member: crypto.Signer) -> None:
        self.signer = crypto.Signer(crypto.digest("vertex key", member.secret))
        self.identity = Identity(self.signer.key, bytes(32), member.key, sealed=True)

    def ask(self, question: Question, kind: type[R]) -> R:
        return cast(R, self.answer(question))

    def evidence(self, challenge: bytes) -> Evidence:
        return self.ask(Attest(challenge), Evidence)

    def answer(self, question: Question) -> Response:
        if isinstance(question, Enter):
            self._committee: Committee = question.committee()
            return Entered(None)
        if isinstance(question, SignVertex):
            committee, index = self._committee, self._committee.enclave_keys.index(self.signer.key)
            header = unsigned_header(
                committee, index, question.certified + 1, question.quorum, question.body_digest, 0
            )
            return SignedHeader(committee.signed(header, self.signer))
        if isinstance(question, Attest):
            return Evidence("software", self.identity.report_data(question.challenge))
        raise EnclaveRefused("there is no enclave to deal a seed")
