from collections.abc import Iterator

import pytest
from ledger import Ledger

from fides_bft import AsyncProxy, Rejected
from fides_bft.testing import Cluster

Ledgers = Cluster[Ledger, AsyncProxy[Ledger]]


@pytest.fixture
def cluster() -> Iterator[Ledgers]:
    roles = {"bank": "write", "acme": "write", "bolt": "write", "auditor": "read"}
    with Cluster(Ledger, clients=roles) as cluster:
        for name in "bank", "acme", "bolt":
            cluster.connect(name).open_account()
        cluster.connect("bank").pay("acme", 100, "loan")
        yield cluster


def test_a_payment_moves_the_callers_money_and_is_dated(cluster: Ledgers) -> None:
    cluster.advance(60)
    payment = cluster.connect("acme").pay("bolt", 30, "invoice")
    assert (payment.payer, payment.time_ms) == ("acme", cluster.time_ms)
    assert cluster.connect("bolt").statement() == [payment]
    assert cluster.connect("auditor").balances() == {"bank": -100, "acme": 70, "bolt": 30}


@pytest.mark.parametrize(
    ("payer", "payee", "cents", "reason"),
    [
        ("bolt", "acme", 1, "has only 0 cents"),
        ("bolt", "acme", -50, "`cents` must be int"),
        ("acme", "nobody", 1, "no account"),
        ("acme", "acme", 1, "someone else"),
        ("client", "bolt", 1, "no account"),
        ("auditor", "bolt", 1, "role read"),
    ],
)
def test_nobody_takes_money(
    cluster: Ledgers, payer: str, payee: str, cents: int, reason: str
) -> None:
    with pytest.raises(Rejected, match=reason):
        cluster.connect(payer).pay(payee, cents, "attempt")
    assert cluster.connect().balances() == {"bank": -100, "acme": 100, "bolt": 0}


def test_a_repeated_payment_is_made_once(cluster: Ledgers) -> None:
    acme = cluster.connect("acme")
    assert acme.pay("bolt", 100, "invoice") == acme.pay("bolt", 100, "invoice")
    assert acme.balances()["bolt"] == 100
    with pytest.raises(Rejected, match="another payment"):
        acme.pay("bolt", 1, "invoice")
