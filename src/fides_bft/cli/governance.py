"""What `fides member` and `fides client` share: approving changes, and showing them."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import tomli_w
from msgspec import to_builtins

from fides_bft.base.codec import printable
from fides_bft.client.ops.governance import GovernanceClient, approvals_needed, cautions, short_id
from fides_bft.client.settings import Settings
from fides_bft.cluster import config
from fides_bft.errors import ConfigError, FidesError, Rejected
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.net import loops
from fides_bft.replica.reconfiguration.epoch_store import stored_epochs
from fides_bft.storage.disk import RealDisk
from fides_bft.wire.governance import PendingChange

Drafted = tuple[ConfigChange, list[Card]]
Draft = Callable[[GovernanceClient], Awaitable[Drafted | None]]
"""None says that there is nothing to do."""


def governance_clients(
    cluster: Path, members: list[Path] | None, timeout_s: float
) -> list[GovernanceClient]:
    """`members` are replicas' folders, or their names within the cluster's."""
    folder = cluster.parent if cluster.is_file() else cluster
    found = []
    for given in members or [folder]:
        home = given if (given / config.IDENTITY_FILE).exists() else folder / given
        if not (home / config.IDENTITY_FILE).exists():
            cause = f"{given} holds no member's key" if members else "only members decide this"
            raise ConfigError(f"{cause}: name your replica's folder with --as")
        settings = Settings.load(home, home / config.IDENTITY_FILE, timeout_s)
        cluster_id, data = settings.cluster.epoch.cluster, home / "data"
        past = stored_epochs(RealDisk(data), cluster_id, settings.signer) if data.exists() else []
        found.append(GovernanceClient(settings, {each.epoch.digest for each in past}))
    return found


def approve(cluster: Path, members: list[Path] | None, timeout_s: float, draft: Draft) -> None:
    """As each of these members in turn, until the change has enough approvals."""
    loops.run(_approve(governance_clients(cluster, members, timeout_s), draft))


async def _approve(members: list[GovernanceClient], draft: Draft) -> None:
    for client in members:
        async with client:
            epoch = client.cluster.epoch
            if (drafted := await draft(client)) is None:
                return
            change, cards = drafted
            if client is members[0]:
                print(f"Change {short_id(change)}: {describe(change, epoch)}")
                for caution in cautions(change, epoch):
                    print(caution, flush=True)
                if change.protocol and (names := await client.left_behind(change.protocol)):
                    print(
                        f"Down, or on an older release: {', '.join(names)}. From the upgrade on,"
                        " each counts as a faulty member until it runs this release."
                    )
            pending = await client.approve(change, cards)
            if len(pending.approvals) >= approvals_needed(change, client.cluster.epoch):
                if not (outcome := await client.outcome(change, epoch.number)):
                    raise FidesError(
                        "the change is approved, and takes effect once enough of the members that"
                        " stay are up: see `fides status`"
                    )
                print(f"It is in effect from epoch {outcome.number}.")
                return
    count, needed = len(pending.approvals), approvals_needed(change, epoch)
    print(f"It has {count} of the {needed} approvals that it needs. Ask other members to run:")
    print(f"  fides member approve {short_id(change)} --as THEIR-REPLICA")


def listed_key(epoch: Epoch, name: str, is_member: bool) -> bytes:
    for party in epoch.members if is_member else epoch.clients:
        if party.name == name:
            return party.key
    kind = "member" if is_member else "client"
    raise Rejected(f"there is no {kind} {name!r}: see `fides {kind} list`")


def describe(change: ConfigChange, epoch: Epoch) -> str:
    parts = [f"remove {epoch.parties[key].name}" for key in change.remove if key in epoch.parties]
    parts += [
        f"add the member {member.name} at {printable(address)}, with the key {member.key.hex()}"
        f" and a {member.platform} enclave"
        for member, (_, address) in zip(change.add, change.addresses, strict=False)
    ]
    parts += [
        f"add the {c.role} client {c.name}, with the key {c.key.hex()}" for c in change.add_clients
    ]
    if change.policy:
        parts.append(f"set the policy to\n{tomli_w.dumps(to_builtins(change.policy)).rstrip()}")
    if change.protocol:
        parts.append(f"move to protocol version {change.protocol}")
    return "; ".join(parts)


def show_pending(
    cluster: Path, key: Path | None, timeout_s: float
) -> tuple[config.Cluster, list[dict[str, Any]]]:
    """The cluster as it is now, and its pending changes as `--json` gives them."""

    async def read() -> tuple[config.Cluster, tuple[PendingChange, ...]]:
        async with GovernanceClient(Settings.load(cluster, key, timeout_s)) as client:
            return client.cluster, client.pending_changes

    current, pending_changes = loops.run(read())
    epoch = current.epoch
    return current, [
        {
            "id": short_id(pending.change),
            "change": describe(pending.change, epoch),
            "cautions": cautions(pending.change, epoch),
            "approved_by": [m.name for m in epoch.members if m.key in pending.approvals],
            "approvals_needed": approvals_needed(pending.change, epoch),
        }
        for pending in pending_changes
    ]


def print_pending(pending: list[dict[str, Any]]) -> None:
    for row in pending:
        names, needed = row["approved_by"], row["approvals_needed"]
        print(f"\nPending {row['id']}: {row['change']}")
        for caution in row["cautions"]:
            print(caution)
        print(f"Approved by {', '.join(names)}: {len(names)} of the {needed} needed.")
