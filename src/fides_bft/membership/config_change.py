"""A change to the members, clients, policy or protocol version, and the epoch that it leads to."""

from functools import cached_property
from typing import Annotated, Protocol

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from fides_bft.attest.policy import Policy
from fides_bft.base import crypto, versions
from fides_bft.base.address import Address
from fides_bft.base.codec import Fields, PublicKey
from fides_bft.errors import CodedRejection, ConfigError
from fides_bft.membership.epoch import Announcement, Epoch, EpochStart, ListedClient, Member
from fides_bft.membership.seeding import Seed, Seeding


class LastCommit(Protocol):
    """The commit at which an epoch ends."""

    @property
    def position(self) -> int: ...

    @property
    def digest(self) -> bytes: ...


class ConfigChange(Fields, frozen=True, dict=True):
    remove: tuple[PublicKey, ...] = ()
    """Members and clients. By key, since a name may pass to someone else meanwhile."""
    add: tuple[Member, ...] = ()
    addresses: tuple[Announcement, ...] = ()
    add_clients: tuple[ListedClient, ...] = ()
    policy: Policy | None = None
    protocol: versions.Later = 0
    """The version to move to, if any."""
    replaces: Annotated[tuple[PublicKey, ...], Meta(min_length=1)] = ()
    """The enclave of each member that it removes and adds again, so that it fits only once."""

    @classmethod
    def readmitting(cls, *members: Member) -> "ConfigChange":
        return cls(tuple(member.key for member in members), members)

    @cached_property
    def id(self) -> bytes:
        return crypto.digest("change", msgspec.msgpack.encode(self, order="sorted"))

    @cached_property
    def readmits(self) -> bytes | None:
        """The member's key, if all that changes is one member's enclave."""
        is_alone = len(self.add) == 1 and self == ConfigChange.readmitting(*self.add)
        return self.add[0].key if is_alone else None

    def draft(self, epoch: Epoch) -> Epoch:
        """The lists as they would be. Raises `Rejected` if the change does not fit this epoch."""
        self._check_addresses()
        if not set(self.remove) <= epoch.parties.keys():
            raise CodedRejection("not-listed", "it removes someone who is not listed")
        if self.readmits:
            if self.readmits not in epoch.indices:
                raise CodedRejection("not-a-member", "only a member can be readmitted")
            old, new = epoch.member(self.readmits), self.add[0]
            if (old.name, old.coin_key) != (new.name, new.coin_key):
                raise CodedRejection(
                    "readmitted-as-another",
                    "a member keeps its name and its keys when it is readmitted",
                )
        members = [m for m in epoch.members if m.key not in self.remove] + list(self.add)
        places = {member.name: index for index, member in enumerate(epoch.members)}
        members.sort(key=lambda member: places.get(member.name, len(places)))
        clients = (*(c for c in epoch.clients if c.key not in self.remove), *self.add_clients)
        policy = self.policy or epoch.policy
        for member in self.staying(epoch):
            if not _roots(epoch.policy, member) <= _roots(policy, member):
                raise CodedRejection(
                    "enclave-not-allowed",
                    f"the policy does not allow the enclave of {member.name}: allow both builds,"
                    " move every member to the new one, and then drop the old",
                )
        if not members:
            raise CodedRejection("no-member-left", "it leaves no member")
        try:
            protocol = max(self.protocol, epoch.protocol)
            return Epoch(epoch.charter, tuple(members), clients, (), policy, protocol=protocol)
        except ValueError as error:
            raise CodedRejection("invalid-epoch", str(error)) from None

    def staying(self, epoch: Epoch) -> list[Member]:
        """The members that go on with the same enclave."""
        return [member for member in epoch.members if member.key not in self.remove]

    def replaced_in(self, epoch: Epoch) -> list[Member]:
        """The members that would go on under the same key, as they are listed now."""
        return [epoch.member(member.key) for member in self.add if member.key in epoch.indices]

    def shows_in(self, epoch: Epoch) -> bool:
        added = [party.key for party in self.add] + [party.key for party in self.add_clients]
        return (
            all(key in added or key not in epoch.parties for key in self.remove)
            and all(member.enclave_key in epoch.committee.enclave_keys for member in self.add)
            and set(self.add_clients) <= set(epoch.clients)
            and self.policy in (None, epoch.policy)
            and self.protocol <= epoch.protocol
        )

    def seeding(self, epoch: Epoch) -> Seeding:
        return Seeding(crypto.digest("next seed", epoch.digest, self.id), self.draft(epoch), epoch)

    def successor(self, epoch: Epoch, seed: Seed, end: LastCommit, resumed: bool = False) -> Epoch:
        closing = epoch.digest, end.position, end.digest, resumed
        opening = EpochStart(epoch.cluster, epoch.number + 1, *closing, self.addresses)
        return replace(self.seeding(epoch).seeded([seed]), opening=opening)

    def _check_addresses(self) -> None:
        named = [name for name, _ in self.addresses]
        if named != [member.name for member in self.add] and (named or self._admits_a_stranger()):
            raise CodedRejection(
                "address-missing", "it must give one address for each member that it adds"
            )
        try:
            for _, address in self.addresses:
                if str(Address.parse(address)) != address:  # Space around it could hide text.
                    raise ConfigError(f"{address!r} is no address in its plain form")
        except ConfigError as error:
            raise CodedRejection("bad-address", str(error)) from None

    def _admits_a_stranger(self) -> bool:
        return any(member.key not in self.remove for member in self.add)


def _roots(policy: Policy, member: Member) -> set[str]:
    """The roots of trust under which the policy admits this member's build."""
    image = member.platform, member.measurement
    return {build.root for build in policy.allow if (build.platform, build.measurement) == image}
