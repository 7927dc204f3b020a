"""Applying to a cluster that is already founded."""

from contextlib import nullcontext
from pathlib import Path

from fides_bft.admin.new_replica import NewReplicaFolder
from fides_bft.base.address import Address
from fides_bft.cluster import armour, config, files
from fides_bft.cluster.config import Cluster, ReplicaFolder, ReplicaSettings
from fides_bft.errors import ConfigError, EvidenceRefused
from fides_bft.membership.card import Card
from fides_bft.replica.continuity import record_new_member
from fides_bft.storage.disk import RealDisk, sync_path


def card_path(home: Path, name: str) -> Path:
    return home / f"{name}.card"


def apply(
    path: Path, cluster: Cluster, settings: ReplicaSettings, address: Address, now_s: float
) -> Path:
    """Make a replica's folder, or keep the one that is there, and write a new card for it."""
    has_own = (path / config.CLUSTER_FILE).exists()
    if has_own and (own := Cluster.load(path)).epoch.cluster != cluster.epoch.cluster:
        raise ConfigError(f"{path} belongs to another cluster: choose a new folder")
    epoch = max(own.epoch, cluster.epoch, key=lambda e: e.number) if has_own else cluster.epoch
    has_new_key = not (path / config.IDENTITY_FILE).exists()
    # A running replica would take its enclave's service back from us.
    alone = files.locked(path) if has_own else nullcontext()
    with alone, NewReplicaFolder(path, settings, epoch.charter) as home:
        if has_new_key:
            (path / "data").mkdir(exist_ok=True)
            record_new_member(epoch, home.signer, RealDisk(path / "data"))
        home.claim()
        card = home.card(str(address), epoch.digest)
    if not has_own:
        files.replace_text(path / config.CLUSTER_FILE, cluster.to_toml())
    try:
        card.verify(epoch.policy, epoch.charter, now_s)
    except EvidenceRefused as error:
        raise EvidenceRefused(f"epoch {epoch.number} would refuse this enclave: {error}") from None
    if has_own and own.by_key().get(home.signer.key, address) != address:
        # It must listen there before the others are told to look there.
        moved = own.by_key() | {home.signer.key: address}
        if address in own.addresses:
            raise ConfigError(f"{address} is another member's address: choose a free one")
        text = Cluster(own.epoch, tuple(moved.values())).to_toml()
        files.rewrite_settings(path / config.CLUSTER_FILE, text)
    files.replace_text(card_path(path, card.name), armour.dumps("card", card))
    sync_path(path.resolve().parent)
    return card_path(path, card.name)


def awaited_address(folder: ReplicaFolder) -> Address | None:
    """Where a replica that is no member said that it would listen."""
    path = card_path(folder.path, folder.name)
    return Address.parse(armour.load(path, "card", Card).address) if path.exists() else None
