"""Founding a cluster on one machine."""

import math
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fides_bft import crypto, limits
from fides_bft.address import Address
from fides_bft.cluster import config, files
from fides_bft.cluster.config import Cluster, ReplicaSettings
from fides_bft.cluster.enclave_link import EnclaveLink
from fides_bft.consensus.rules import DEFAULT_RULE, rule_named
from fides_bft.enclave.calls import Deal, Dealing, Found, Identity, Ready
from fides_bft.errors import ConfigError
from fides_bft.genesis import Genesis
from fides_bft.node.recovery import create_journal
from fides_bft.replica.checkpoints import Certificate, Checkpoint, block_bytes
from fides_bft.storage.disk import RealDisk, RealFile, sync_path
from fides_bft.storage.shelf import snapshot_name
from fides_bft.storage.snapshots import SnapshotFile, SnapshotWriter, Trailer


@dataclass(frozen=True)
class Plan:
    addresses: Sequence[Address]
    app: str = "kv"
    store: str = "disk"
    ordering: str = DEFAULT_RULE
    trusted: str = "mc,rac,rng"
    restart: str = "sealed"
    clients: Sequence[tuple[str, str]] = ()
    """Names and roles, besides the administrator `client`."""
    app_path: str | None = None
    horizon_rounds: int = limits.HORIZON_ROUNDS
    checkpoint_bytes: int = limits.CHECKPOINT_BYTES


@dataclass(frozen=True)
class Origin:
    """The state that a restored cluster starts from."""

    position: int
    notes: Mapping[bytes, bytes]
    chunks: Iterable[bytes]


def found(folder: Path, plan: Plan, origin: Origin | None = None) -> Cluster:
    """Make the whole cluster in `folder`, or leave nothing behind."""
    rule_named(plan.ordering)
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    if not missing and (not folder.is_dir() or any(folder.iterdir())):
        raise ConfigError(f"{folder} exists and is not empty: choose a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        cluster = _found(folder, plan, origin)
        parents = [path.resolve().parent for path in missing or [folder]]
        for path in (*folder.rglob("*"), folder, *parents):
            sync_path(path)
    except BaseException:
        for path in folder.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for path in missing:
            with suppress(OSError):  # Something else may have come to use a parent.
                path.rmdir()
        raise
    return cluster


def _found(folder: Path, plan: Plan, origin: Origin | None) -> Cluster:
    homes = [folder / f"replica-{index}" for index in range(len(plan.addresses))]
    identities = [crypto.Signer(os.urandom(32)) for _ in homes]
    clients = [
        (name, role, crypto.Signer(os.urandom(32)))
        for name, role in [("client", "admin"), *plan.clients]
    ]
    draft = folder / "origin"
    checkpoint = origin and _write_origin(draft, plan, origin)
    with ExitStack() as stack:
        enclaves = []
        for home in homes:
            home.mkdir(mode=0o700)
            enclaves.append(EnclaveLink("found", home / "enclave"))
            stack.callback(enclaves[-1].close)
        roster = tuple(enclave.ask(None, Identity) for enclave in enclaves)
        dealings = tuple(enclave.ask(Deal(roster), Dealing) for enclave in enclaves)
        members = [
            {
                "name": home.name,
                "key": identity.key,
                "enclave_key": entry.signing_key,
                "seed_commitment": dealing.commitment,
            }
            for home, identity, entry, dealing in zip(
                homes, identities, roster, dealings, strict=True
            )
        ]
        listed = [{"name": name, "key": key.key, "role": role} for name, role, key in clients]
        genesis = _genesis(
            plan, members=members, clients=listed, origin=checkpoint and checkpoint.digest
        )
        for enclave in enclaves:
            enclave.ask(Found(genesis.id, dealings), Ready)

    cluster = Cluster(genesis, tuple(plan.addresses))
    for home, identity in zip(homes, identities, strict=True):
        files.write_key(home / config.IDENTITY_FILE, identity)
        files.write_new(home / config.CLUSTER_FILE, cluster.to_toml())
        files.write_new(home / config.REPLICA_FILE, ReplicaSettings(None, plan.app_path).to_toml())
        (home / "data").mkdir()
        create_journal(genesis, identity, RealDisk(home / "data"))
    if checkpoint:
        _share_origin(draft, checkpoint, genesis, identities, homes)
    for name, _, key in clients:
        files.write_key(folder / f"{name}.key", key)
    files.write_new(folder / config.CLUSTER_FILE, cluster.to_toml())
    return cluster


def _write_origin(path: Path, plan: Plan, origin: Origin) -> Checkpoint:
    with closing(RealFile(path)) as file:
        target = SnapshotFile(file, str(path), block_bytes(plan.checkpoint_bytes))
        writer = SnapshotWriter(target, origin.notes, origin.chunks)
        writer.advance(math.inf)
    return Checkpoint(0, origin.position, 0, writer.size_bytes, writer.digest)


def _share_origin(
    draft: Path,
    checkpoint: Checkpoint,
    genesis: Genesis,
    identities: list[crypto.Signer],
    homes: list[Path],
) -> None:
    votes = {i: key.sign(checkpoint.statement(genesis)) for i, key in enumerate(identities)}
    with closing(RealFile(draft)) as file:
        snapshot = SnapshotFile(file, str(draft), block_bytes(genesis.checkpoint_bytes))
        snapshot.seal(genesis.id, Trailer(Certificate.of(checkpoint, votes)))
    for home in homes:
        shutil.copy(draft, home / "data" / snapshot_name(checkpoint.position))
    draft.unlink()


def _genesis(plan: Plan, **parties: object) -> Genesis:
    settings = {
        name: getattr(plan, name) for name in Genesis.__struct_fields__ if hasattr(plan, name)
    }
    try:
        return msgspec.convert(settings | parties, Genesis)
    except msgspec.ValidationError as error:
        raise ConfigError(f"cannot found this cluster: {error}") from None
