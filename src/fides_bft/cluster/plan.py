"""`plan.toml`: what the founders of a cluster agree on before any of them has a key."""

import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import msgspec
import tomli_w
from msgspec import Meta

from fides_bft import limits
from fides_bft.attest.policy import SOFTWARE, Policy
from fides_bft.base import crypto, versions
from fides_bft.base.address import Address
from fides_bft.base.codec import Fields, Nonce
from fides_bft.cluster import config, files
from fides_bft.consensus.registry import protocol_for
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import GenesisParams, ListedClient, Name

PLAN_FILE = "plan.toml"
_PREAMBLE = "# The plan of a Fides cluster. This file is public. Read it before you take part.\n"


class Founder(Fields, frozen=True):
    name: Name
    address: str
    client: Name | None = None
    """The name of an administrator's key that this founder makes for itself."""


class Plan(Fields, frozen=True, dict=True):
    nonce: Nonce
    charter: GenesisParams
    policy: Policy
    members: Annotated[tuple[Founder, ...], Meta(min_length=1, max_length=limits.MEMBERS)]
    clients: tuple[ListedClient, ...] = ()
    protocol: versions.Version = versions.FIRST

    def __post_init__(self) -> None:
        names = [party.name for party in self.members] + [party.name for party in self.clients]
        names += [member.client for member in self.members if member.client]
        # Some file systems ignore case, and files are named after the parties.
        if len({name.lower() for name in names}) < len(names):
            raise ValueError("two members or clients have the same name")
        self.charter.check_size(len(self.members))
        if self.charter.trusted == "none" and self.policy != SOFTWARE:
            raise ValueError("a cluster with no enclaves has no policy for them")

    @classmethod
    def checked(cls, table: dict[str, Any], source: object) -> "Plan":
        try:
            plan = msgspec.convert(table, cls)
        except msgspec.ValidationError as error:
            raise ConfigError(f"{source}: {error}".removesuffix(" - at `$.charter`")) from None
        # A charter is for good. The app is not loaded, since another party may have named it.
        if not re.fullmatch(r"kv|null|[^:\s]+:\w+", app := plan.charter.app):
            raise ConfigError(f"{source}: the app {app!r} is neither kv nor MODULE:CLASS")
        protocol_for(plan.charter.ordering, plan.charter.trusted)
        config.parse_addresses(plan.names, [member.address for member in plan.members], source)
        return plan

    @classmethod
    def load(cls, path: Path) -> "Plan":
        table = files.parse_toml(files.read_text(path), path)
        config.check_format(table, path)
        return cls.checked(table, path)

    @cached_property
    def digest(self) -> bytes:
        """The challenge that every founder's evidence answers."""
        return crypto.digest("plan", msgspec.msgpack.encode(self, order="sorted"))

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def addresses(self) -> tuple[Address, ...]:
        return tuple(Address.parse(member.address) for member in self.members)

    def to_toml(self) -> str:
        table = {"format": config.format_for(self.protocol), **msgspec.to_builtins(self)}
        return _PREAMBLE + tomli_w.dumps(table)
