"""`fides member`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.cli import options, usage
from fides_bft.cli.options import HERE, As, Cluster, Json, Key, Timeout
from fides_bft.errors import Rejected

if TYPE_CHECKING:
    from fides_bft.cli.governance import Drafted
    from fides_bft.client.ops.governance import GovernanceClient

app = usage.App("List and change the members. A change needs a quorum's approval.")

Name = Annotated[str, typer.Argument(metavar="NAME", help="As `fides member list` shows it.")]
Id = Annotated[
    str, typer.Argument(metavar="ID", help="Of a change that `fides member list` shows.")
]


def _change(
    names: list[str], files: list[Path], cluster: Path, members: list[Path] | None, timeout_s: float
) -> None:
    from fides_bft.cli import governance
    from fides_bft.client.ops.governance import announced
    from fides_bft.cluster import armour
    from fides_bft.membership.card import Card
    from fides_bft.membership.config_change import ConfigChange
    from fides_bft.wire.governance import replacing

    # In one order, so that members who list them differently approve one change.
    cards = sorted((armour.load(file, "card", Card) for file in files), key=lambda card: card.name)

    async def draft(client: "GovernanceClient") -> "Drafted | None":
        epoch = client.cluster.epoch
        keys = tuple(governance.listed_key(epoch, name, True) for name in sorted(set(names)))
        for card in cards:
            if card.name not in names and any(m.name == card.name for m in epoch.members):
                raise Rejected(
                    f"{card.name} is a member already. To give its place to this card, use"
                    " `fides member replace`"
                )
        change = ConfigChange(keys, tuple(map(client.verify, cards)), announced(cards))
        if client.is_in_effect(change):
            print("This change is in effect already.")
            return None
        return replacing(change, epoch), cards

    governance.approve(cluster, members, timeout_s, draft)


@app.command("list")
def list_(
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
    as_json: Json = False,
    toml: Annotated[bool, typer.Option("--toml", help="Print the current cluster.toml.")] = False,
) -> None:
    """Show the members, and the changes that await approval."""
    from fides_bft.cli import governance

    current, pending = governance.show_pending(cluster, key, timeout)
    rows = [
        {
            "name": member.name,
            "address": str(address),
            "platform": member.platform,
            "key": member.key.hex(),
            "measurement": member.measurement,
        }
        for member, address in zip(current.epoch.members, current.addresses, strict=True)
    ]
    if toml:
        print(current.to_toml(), end="")
    elif as_json:
        print(json.dumps({"epoch": current.epoch.number, "members": rows, "pending": pending}))
    else:
        cells = [[row["name"], row["address"], row["platform"], row["key"]] for row in rows]
        print(options.table([["MEMBER", "ADDRESS", "ENCLAVE", "KEY"], *cells]))
        print(f"\nEpoch {current.epoch.number}.")
        governance.print_pending(pending)


@app.command()
def add(
    cards: Annotated[
        list[Path], typer.Argument(metavar="CARD...", help="Files from `fides join`.")
    ],
    cluster: Cluster = HERE,
    members: As = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Check the cards that `fides join` made, and approve adding those replicas."""
    _change([], cards, cluster, members, timeout)


@app.command()
def remove(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME...", help="As `fides member list` shows them.")
    ],
    cluster: Cluster = HERE,
    members: As = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Approve removing members."""
    _change(names, [], cluster, members, timeout)


@app.command()
def replace(
    name: Name,
    card: Annotated[Path, typer.Argument(metavar="CARD", help="A file from `fides join`.")],
    cluster: Cluster = HERE,
    members: As = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Approve giving a member's place to the replica on a card, in one step."""
    _change([name], [card], cluster, members, timeout)


@app.command()
def policy(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The policy, in TOML.")],
    cluster: Cluster = HERE,
    members: As = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Approve a new policy for enclaves. It must allow those that the members have now."""
    from fides_bft.cli import governance
    from fides_bft.membership.config_change import ConfigChange

    change = ConfigChange(policy=options.read_policy(file))

    async def draft(_: "GovernanceClient") -> "Drafted":
        return change, []

    governance.approve(cluster, members, timeout, draft)


@app.command()
def upgrade(
    cluster: Cluster = HERE, members: As = None, timeout: Timeout = limits.TIMEOUT_S
) -> None:
    """Approve moving to the latest protocol version. Upgrade the replicas and clients first."""
    from fides_bft.cli import governance
    from fides_bft.membership.config_change import ConfigChange

    async def draft(client: "GovernanceClient") -> "Drafted | None":
        if (version := client.cluster.epoch.protocol) >= versions.LATEST:
            print(f"The cluster is at protocol version {version} already.")
            return None
        return ConfigChange(protocol=versions.LATEST), []

    governance.approve(cluster, members, timeout, draft)


@app.command()
def approve(
    id: Id, cluster: Cluster = HERE, members: As = None, timeout: Timeout = limits.TIMEOUT_S
) -> None:
    """Check a pending change of any kind, with its evidence, and approve it."""
    from fides_bft.cli import governance

    async def draft(client: "GovernanceClient") -> "Drafted":
        pending = client.pending_change(id)
        return pending.change, await client.cards_of(pending) if pending.change.add else []

    governance.approve(cluster, members, timeout, draft)


@app.command()
def withdraw(
    id: Id, cluster: Cluster = HERE, members: As = None, timeout: Timeout = limits.TIMEOUT_S
) -> None:
    """Take back an approval. A change that has none left is dropped."""
    from fides_bft.cli import governance
    from fides_bft.net import loops

    async def run() -> None:
        for client in governance.governance_clients(cluster, members, timeout):
            async with client:
                if await client.withdraw(id) is None:
                    raise Rejected(
                        f"no pending change has the id {id!r}. It may be in effect already: see"
                        " `fides member list`. Any approval that is still on its way is now void"
                    )

    loops.run(run())
