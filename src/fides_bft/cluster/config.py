"""`cluster.toml`, which is public, and the private folder of each replica."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from fides_bft.base import crypto, versions
from fides_bft.base.address import Address
from fides_bft.base.codec import Fields
from fides_bft.cluster import files
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import Epoch, GenesisParams, Name

CLUSTER_FILE = "cluster.toml"
REPLICA_FILE = "replica.toml"
CLIENT_KEY_FILE = "client.key"
IDENTITY_FILE = "identity.key"
_FORMAT = 1
_VERSIONED_FORMAT = 2
"""Format 1 with `protocol`. Only a file that needs it has it, so release 0.1.0 reads the rest."""
_PREAMBLE = "# A Fides cluster. This file is public. Only its members' addresses may be edited.\n"
_REMEDY = "Only addresses may be edited: copy the file again from a replica"


@dataclass(frozen=True)
class Cluster:
    """One epoch, and where its members are reached from here."""

    epoch: Epoch
    addresses: tuple[Address, ...]

    @classmethod
    def load(cls, location: str | os.PathLike[str]) -> "Cluster":
        path = cluster_file(location)
        table = files.parse_toml(files.read_text(path), path)
        check_format(table, path)
        stated_id = table.pop("id", None)
        stated_digest = table.pop("digest", stated_id)
        members = table.get("members")
        listed = [m for m in members if isinstance(m, dict)] if isinstance(members, list) else []
        written = [member.pop("address", None) for member in listed]
        charter = {
            name: table.pop(name) for name in GenesisParams.__struct_fields__ if name in table
        }
        try:
            lists = {"charter": msgspec.convert(charter, GenesisParams), "clients": ()} | table
            epoch = msgspec.convert(lists, Epoch)
        except msgspec.ValidationError as error:
            raise ConfigError(f"{path}: {error}. {_REMEDY}") from None
        if (stated_id, stated_digest) != (epoch.cluster.hex(), epoch.digest.hex()):
            raise ConfigError(f"{path}: `id` does not match the rest. {_REMEDY}")
        # No log can see addresses, so two changes may each bring the same one. Links check keys.
        names, may_repeat = [member.name for member in epoch.members], epoch.number > 0
        return cls(epoch, parse_addresses(names, written, path, may_repeat))

    def by_key(self) -> dict[bytes, Address]:
        return dict(zip(self.epoch.indices, self.addresses, strict=True))

    def then(self, successor: Epoch) -> "Cluster":
        """Members that stay keep the addresses that we have for them."""
        known = self.by_key()
        announced = dict(successor.opening.addresses if successor.opening else ())
        addresses = (
            Address.parse(announced[member.name]) if member.name in announced else known[member.key]
            for member in successor.members
        )
        return Cluster(successor, tuple(addresses))

    def to_toml(self) -> str:
        epoch = self.epoch
        table: dict[str, Any] = msgspec.to_builtins(epoch)
        tables = "".join(
            _member_table(m, address)
            for m, address in zip(table.pop("members"), self.addresses, strict=True)
        ) + "".join(f"\n[[clients]]\n{tomli_w.dumps(client)}" for client in table.pop("clients"))
        ids = {"id": epoch.cluster.hex()} | ({"digest": epoch.digest.hex()} if epoch.number else {})
        head = {"format": format_for(epoch.protocol), **ids, **table.pop("charter"), **table}
        return _PREAMBLE + tomli_w.dumps(head) + tables


def _member_table(member: dict[str, Any], address: Address) -> str:
    # Base64 needs no escaping, and tomli_w looks at a genesis's megabyte of it letter by letter.
    boxes = f'boxes = "{member.pop("boxes")}"\n' if "boxes" in member else ""
    rest = tomli_w.dumps({"name": member["name"], "address": str(address), **member})
    return f"\n[[members]]\n{rest}{boxes}"


def format_for(protocol: int) -> int:
    """Of `cluster.toml` and `plan.toml`."""
    return _FORMAT if protocol == versions.FIRST else _VERSIONED_FORMAT


def check_format(table: dict[str, Any], path: Path) -> None:
    protocol = table.get("protocol", versions.FIRST)
    if isinstance(protocol, int) and protocol > versions.LATEST:
        raise ConfigError(f"{path}: {versions.too_old(versions.LATEST, protocol)}")
    files.check_format(table, format_for(protocol), path)


def parse_addresses(
    names: list[str], written: list[Any], source: object, may_repeat: bool = False
) -> tuple[Address, ...]:
    addresses: list[Address] = []
    for name, text in zip(names, written, strict=True):
        if text is None:
            raise ConfigError(f"{source}: `address` of {name} is missing")
        try:
            address = Address.parse(str(text))
            if address in addresses and not may_repeat:
                raise ConfigError(f"{address} is another member's")
        except ConfigError as error:
            raise ConfigError(f"{source}: `address` of {name}: {error}") from None
        addresses.append(address)
    return tuple(addresses)


def cluster_file(location: str | os.PathLike[str]) -> Path:
    """Accepts the file, or the folder that holds it."""
    path = Path(location)
    path = path if path.is_file() else path / CLUSTER_FILE
    if not path.exists():
        files.check_links(path)
        # With no folder in the path, the command line's default was taken.
        how = "" if path.parent.parts else " (to a client, with --cluster or FIDES_CLUSTER)"
        remedy = f"name a cluster's folder{how}, or run `fides init`"
        raise ConfigError(f"{path} does not exist: {remedy}")
    return path


class ReplicaSettings(Fields, frozen=True):
    """`replica.toml`: what only this replica's operator decides."""

    name: Name
    listen: str | None = None
    metrics: str | None = None
    """Where to serve metrics and probes over HTTP."""
    app_path: str | None = None
    enclave: str | None = None
    """The address of an enclave's service. Without one, the replica runs a software enclave."""
    endorsements: str | None = None
    """Where to get what the vendor adds to our evidence: a file, a folder or a URL."""

    @classmethod
    def load(cls, home: Path) -> "ReplicaSettings":
        source = home / REPLICA_FILE
        if not source.exists():
            files.check_links(source)
            raise ConfigError(f"{source} does not exist: name a folder such as DIR/replica-0")
        table = files.parse_toml(files.read_text(source), source)
        files.check_format(table, _FORMAT, source)
        try:
            settings = msgspec.convert(table, cls)
        except msgspec.ValidationError as error:
            raise ConfigError(f"{source}: {error}") from None
        for name, address in [("listen", settings.listen), ("metrics", settings.metrics)]:
            try:
                if address is not None:
                    Address.parse(address)
            except ConfigError as error:
                raise ConfigError(f"{source}: `{name}`: {error}") from None
        return settings

    def endorsements_in(self, home: Path) -> str | None:
        source = self.endorsements
        return source if source is None or "://" in source else str(home / source)

    def to_toml(self) -> str:
        return (
            '# To listen elsewhere than cluster.toml says, add: listen = "0.0.0.0:7400"\n'
            + tomli_w.dumps({"format": _FORMAT, **msgspec.to_builtins(self)})
        )


@dataclass
class ReplicaFolder:
    path: Path
    cluster: Cluster
    settings: ReplicaSettings
    identity: crypto.Signer

    @classmethod
    def load(cls, path: Path) -> "ReplicaFolder":
        settings = ReplicaSettings.load(path)
        folder = cls(path, Cluster.load(path), settings, files.read_key(path / IDENTITY_FILE))
        listed = folder.cluster.epoch.parties.get(folder.identity.key)
        if listed and listed.name != settings.name:
            raise ConfigError(
                f"{path / IDENTITY_FILE} is the key of {listed.name}, not {folder.name}"
            )
        return folder

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def address(self) -> Address | None:
        """Where `cluster.toml` has us, if it lists us."""
        return self.cluster.by_key().get(self.identity.key)

    def move_on(self, successors: list[Epoch]) -> None:
        """Rewrite `cluster.toml`, keeping any address that was edited since we read it."""
        cluster = self.cluster
        with suppress(ConfigError):
            if (edited := Cluster.load(self.path)).epoch == cluster.epoch:
                cluster = edited
        for successor in successors:
            cluster = cluster.then(successor)
        files.rewrite_settings(self.path / CLUSTER_FILE, cluster.to_toml())
        self.cluster = cluster
