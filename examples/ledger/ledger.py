"""A ledger between organisations, for `fides init cluster --app ledger:Ledger`.

An account is named after the client that owns it. No method takes the payer as an argument: it is
whoever signed the call, so no client can move another's money, not even an administrator. But a
quorum of members can give a name to a new key, and the account goes with the name.
"""

from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

import fides_bft

ISSUER = "bank"
PAGE = 100

Cents = Annotated[int, Meta(gt=0, le=10**15)]
Name = Annotated[str, Meta(max_length=63)]


@dataclass(frozen=True)
class Payment:
    payer: str
    payee: str
    cents: int
    reference: str
    time_ms: int


@dataclass
class Account:
    cents: int = 0
    payments: list[Payment] = field(default_factory=list)
    sent: dict[str, Payment] = field(default_factory=dict)
    """By reference."""


class Ledger(fides_bft.Replicated):
    accounts: dict[str, Account] = field(default_factory=dict)

    @fides_bft.command
    def open_account(self) -> None:
        self.accounts.setdefault(self.context.client, Account())

    @fides_bft.command
    def pay(self, payee: Name, cents: Cents, reference: Name) -> Payment:
        """After `OutcomeUnknown`, call it again with the same reference: it pays only once.

        Only the issuer may go below zero. That is how money comes to be, so balances sum to zero.
        """
        payer = self.context.client
        source, target = self._account(payer), self._account(payee)
        if earlier := source.sent.get(reference):
            if (earlier.payee, earlier.cents) != (payee, cents):
                raise fides_bft.Rejected("that reference was used for another payment")
            return earlier
        if payee == payer:
            raise fides_bft.Rejected("the payee must be someone else")
        if cents > source.cents and payer != ISSUER:
            raise fides_bft.Rejected(f"{payer} has only {source.cents} cents")

        # Nothing is rolled back, so every check comes before the first change.
        payment = Payment(payer, payee, cents, reference, self.context.time_ms)
        source.cents -= cents
        target.cents += cents
        source.sent[reference] = payment
        source.payments.append(payment)
        target.payments.append(payment)
        return payment

    @fides_bft.query
    def balances(self) -> dict[str, int]:
        return {name: account.cents for name, account in self.accounts.items()}

    @fides_bft.query
    def statement(self, start: Annotated[int, Meta(ge=0)] = 0) -> list[Payment]:
        """A page of the caller's payments, oldest first."""
        return self._account(self.context.client).payments[start : start + PAGE]

    def _account(self, name: str) -> Account:
        if name not in self.accounts:
            raise fides_bft.Rejected(f"{name!a} has no account")
        return self.accounts[name]
