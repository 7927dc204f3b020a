"""Drawing up a plan, and founding a local cluster by playing every founder's part in turn."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fides_bft import limits
from fides_bft.admin import restore
from fides_bft.admin.ceremony import Ceremony
from fides_bft.admin.new_replica import NewReplicaFolder
from fides_bft.attest.policy import SOFTWARE, Policy
from fides_bft.base import crypto, versions
from fides_bft.base.address import Address
from fides_bft.cluster import config, files
from fides_bft.cluster.config import Cluster, ReplicaSettings
from fides_bft.cluster.plan import Founder, Plan
from fides_bft.consensus.rules import DEFAULT_RULE
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import GenesisParams
from fides_bft.storage import folders
from fides_bft.storage.disk import sync_path

_UNFINISHED = ".fides-unfinished"
"""In a new folder, until it has been filled."""
_OURS = re.compile(r"\.fides-.+|replica-\d+|tmp\w{8}|.+\.key")
"""What filling a folder can leave in it."""


@dataclass(frozen=True)
class GenesisOptions:
    """A charter's settings, not yet checked."""

    app: str = "kv"
    store: str = "disk"
    ordering: str = DEFAULT_RULE
    trusted: str = "mc,rac,rng"
    restart: str = "sealed"
    horizon_rounds: int = limits.HORIZON_ROUNDS
    checkpoint_bytes: int = limits.CHECKPOINT_BYTES
    spare_enclaves: int = 0
    backup: Path | None = None
    """What the cluster starts from."""

    @classmethod
    def restoring(cls, backup: Path, charter: GenesisParams) -> "GenesisOptions":
        settings = msgspec.structs.asdict(charter)
        del settings["origin"]
        return cls(**settings, backup=backup)


def draw_up(
    genesis_options: GenesisOptions,
    founders: Sequence[Founder],
    clients: Sequence[tuple[str, bytes, str]],
    policy: Policy,
    scratch: Path,
    show: restore.Show = restore.unseen,
) -> Plan:
    """`clients` gives names, keys and roles. `scratch` needs room for a copy of any backup."""
    charter = {name: value for name, value in vars(genesis_options).items() if name != "backup"}
    if genesis_options.backup:
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            charter["origin"] = restore.write_origin(
                genesis_options.backup, Path(folder, "origin"), show
            ).digest
    table = {
        "nonce": os.urandom(16),
        "charter": charter,
        "protocol": versions.LATEST,
        "policy": policy,
        "members": msgspec.to_builtins(founders),
        "clients": [{"name": name, "key": key, "role": role} for name, key, role in clients],
    }
    return Plan.checked(table, "cannot found this cluster")


def found(
    folder: Path,
    addresses: Sequence[Address],
    genesis_options: GenesisOptions,
    clients: Sequence[tuple[str, str]] = (),
    app_path: str | None = None,
    show: restore.Show = restore.unseen,
) -> Cluster:
    """`clients` gives names and roles, besides the administrator `client`."""
    keys = [(name, crypto.Signer(os.urandom(32)), r) for name, r in [("client", "admin"), *clients]]
    founders = [Founder(f"replica-{i}", str(address)) for i, address in enumerate(addresses)]
    with all_or_nothing(folder), ExitStack() as stack:
        listed = [(name, signer.key, role) for name, signer, role in keys]
        plan = draw_up(genesis_options, founders, listed, SOFTWARE, folder, show)
        exchange = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
        homes = [
            stack.enter_context(
                NewReplicaFolder(
                    folder / name, ReplicaSettings(name, app_path=app_path), plan.charter
                )
            )
            for name in plan.names
        ]
        for home in homes:
            home.claim()
        waiting = [Ceremony(plan, home, exchange, genesis_options.backup, show) for home in homes]
        while waiting:
            waiting = [each for each in waiting if not isinstance(each.advance(), Cluster)]
        for name, signer, _ in keys:
            files.write_key(folder / f"{name}.key", signer)
        cluster = Cluster.load(homes[0].path)
        files.replace_text(folder / config.CLUSTER_FILE, cluster.to_toml())
    return cluster


@contextmanager
def all_or_nothing(folder: Path) -> Iterator[None]:
    """Make a new folder, and leave nothing behind if filling it fails.

    What a killed process left is cleared away when it is run again, unless other files have come.
    """
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    files.check_links(folder)
    taken = ConfigError(f"{folder} exists and is not empty: choose a new folder")
    if not (missing or folder.is_dir()):
        raise taken
    folder.mkdir(parents=True, exist_ok=True)
    mark = folder / _UNFINISHED

    def clear() -> None:
        folders.remove(path for path in folders.contents(folder) if path != mark)

    with files.locked(folder):
        is_left_over = mark.exists() and not (folder / config.CLUSTER_FILE).exists()
        found = folders.contents(folder)
        if found and not (is_left_over and all(_OURS.fullmatch(path.name) for path in found)):
            raise taken
        try:
            mark.touch()
            clear()
            yield
            mark.unlink()
            for path in (folder, *(path.resolve().parent for path in missing or [folder])):
                sync_path(path)
        except BaseException:
            clear()
            mark.unlink(missing_ok=True)
            for path in missing:
                with suppress(OSError):  # Something else may have come to use a parent.
                    path.rmdir()
            raise
