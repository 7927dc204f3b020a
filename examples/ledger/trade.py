"""Three organisations use the ledger in ./cluster, each with its own key."""

from ledger import Ledger

from fides_bft import Rejected


def connect(name: str) -> Ledger:
    return Ledger.connect("cluster", key=f"cluster/{name}.key")


if __name__ == "__main__":
    with connect("bank") as bank, connect("acme") as acme, connect("bolt") as bolt:
        for organisation in bank, acme, bolt:
            organisation.open_account()
        bank.pay("acme", 10_000, "loan 1")
        acme.pay("bolt", 2_500, "invoice 17")
        try:
            bolt.pay("acme", 9_000, "invoice 4")
        except Rejected as error:
            print("refused:", error)
        print(bolt.balances())
