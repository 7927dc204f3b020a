"""An epoch: a cluster's settings, and one fixed list of members, enclaves and clients.

The first epoch is the genesis, and its digest is the cluster's id. Each later one names the one
before it, and the commit at which that closed.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from fides_bft import limits
from fides_bft.attest.policy import SOFTWARE, Policy
from fides_bft.base import crypto, versions
from fides_bft.base.codec import Count, Digest, Fields, PublicKey, bits, pack_mask, unpack_mask
from fides_bft.enclave.calls import Enter, Platform, Trusted
from fides_bft.enclave.committee import Committee

Name = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,62}\Z")]
Role = Literal["read", "write", "admin"]
Restart = Literal["sealed", "rejoin"]
Announcement = tuple[Name, Annotated[str, Meta(max_length=300)]]
"""A member's name and address."""


class Member(Fields, frozen=True):
    name: Name
    key: PublicKey
    enclave_key: PublicKey
    box_key: PublicKey
    """Its enclave's key for encryption."""
    platform: Platform
    measurement: Annotated[str, Meta(max_length=512)] = ""
    """What its enclave's evidence showed."""
    coin_key: Annotated[bytes, Meta(max_length=96)] = b""
    """Where the coin is a threshold one."""
    boxes: bytes = b""
    """Its encrypted share of that coin's key, or its enclave's of the seed for each commitment."""


class ListedClient(Fields, frozen=True):
    name: Name
    key: PublicKey
    role: Role


class GenesisParams(Fields, frozen=True):
    """What is settled at founding, for good."""

    app: str
    store: Literal["disk", "memory"]
    ordering: str
    trusted: Trusted
    restart: Restart
    horizon_rounds: Annotated[int, Meta(ge=8, le=4096)]
    checkpoint_bytes: Annotated[int, Meta(ge=limits.KIB, le=1024 * limits.MIB)]
    origin: Digest | None = None
    """For a cluster restored from a backup, the snapshot that it starts from."""
    spare_enclaves: Annotated[int, Meta(ge=0, le=limits.MEMBERS)] = 0
    """The hybrid model's c: enclaves that may be dead besides the f hostile hosts."""

    def __post_init__(self) -> None:
        if not self.trusts("mc") and self.restart == "rejoin":
            raise ValueError("`rejoin` guards the counter, so it needs `mc` to be trusted")
        if not self.trusts("mc") and self.spare_enclaves:
            raise ValueError("spare enclaves need `mc` to be trusted")

    def trusts(self, component: str) -> bool:
        return component in self.trusted

    def check_size(self, members: int) -> None:
        """With the counter alone one replica will do. Other set-ups need enough for one fault."""
        if not self.trusts("mc") and members < 4:
            raise ValueError(
                "without `mc` it takes 3f+1 replicas to survive f faults,"
                f" so at least 4 and not {members}"
            )
        if self.spare_enclaves and members < (least := 2 * self.spare_enclaves + 3):
            raise ValueError(
                f"with {self.spare_enclaves} spare enclaves it takes 2f+2c+1 replicas to survive"
                f" f faults, so at least {least} and not {members}"
            )


class EpochStart(Fields, frozen=True):
    cluster: Digest
    number: Annotated[int, Meta(ge=1, le=2**62)]
    previous: Digest
    position: Count
    """The last commit of the epoch before."""
    history: Digest
    """The replicas' digest at that commit."""
    resumed: bool = False
    """Whether that epoch was closed by all its members, and not through its log."""
    addresses: tuple[Announcement, ...] = ()
    """Where the members that this epoch adds said that they listen."""


class Epoch(Fields, frozen=True, dict=True):
    charter: GenesisParams
    members: Annotated[tuple[Member, ...], Meta(min_length=1, max_length=limits.MEMBERS)]
    clients: Annotated[tuple[ListedClient, ...], Meta(max_length=limits.CLIENTS)]
    seed_commitments: tuple[Digest, ...]
    policy: Policy = SOFTWARE
    opening: EpochStart | None = None
    protocol: versions.Version = versions.FIRST

    def __post_init__(self) -> None:
        parties: list[Member | ListedClient] = [*self.members, *self.clients]
        for field in ("name", "key"):
            if len({getattr(party, field) for party in parties}) < len(parties):
                raise ValueError(f"two members or clients have the same {field}")
        if len({member.enclave_key for member in self.members}) < len(self.members):
            raise ValueError("two members have the same enclave")
        if len(self.members) > limits.MEMBERS or len(self.clients) > limits.CLIENTS:
            raise ValueError(f"the limit is {limits.MEMBERS} members and {limits.CLIENTS} clients")
        self.charter.check_size(len(self.members))
        if self.charter.trusted == "none" and self.policy != SOFTWARE:
            raise ValueError("a cluster with no enclaves has no policy for them")
        if self.protocol == versions.FIRST and (settings := self.policy.version_2_settings):
            raise ValueError(
                f"`{settings[0]}` needs protocol version 2: run `fides member upgrade`"
            )
        for member in self.members:
            if not self.policy.admits(member.platform, member.measurement):
                raise ValueError(f"the policy does not allow the enclave of {member.name}")

    @cached_property
    def digest(self) -> bytes:
        return crypto.digest("epoch", msgspec.msgpack.encode(self, order="sorted"))

    @cached_property
    def cluster(self) -> bytes:
        """The cluster's id."""
        return self.opening.cluster if self.opening else self.digest

    @cached_property
    def number(self) -> int:
        return self.opening.number if self.opening else 0

    @cached_property
    def committee(self) -> Committee:
        keys = tuple(member.enclave_key for member in self.members)
        setup = self.charter.trusted, self.charter.spare_enclaves
        return Committee(self.cluster, self.number, keys, self.seed_commitments, *setup)

    @property
    def trust(self) -> str:
        """What `fides status` calls it."""
        return "none" if self.charter.trusted == "none" else self.policy.trust

    @cached_property
    def indices(self) -> dict[bytes, int]:
        """Each member's place in the list, by its key."""
        return {member.key: index for index, member in enumerate(self.members)}

    @cached_property
    def parties(self) -> dict[bytes, Member | ListedClient]:
        listed: list[Member | ListedClient] = [*self.members, *self.clients]
        return {party.key: party for party in listed}

    def trust_facts(self) -> dict[str, str | int]:
        charter, committee = self.charter, self.committee
        shown = ("trusted", "restart", "spare_enclaves", "ordering")
        sizes = {"size": committee.size, "quorum": committee.quorum, "faults": committee.faults}
        return {"trust": self.trust} | {name: getattr(charter, name) for name in shown} | sizes

    def member(self, key: bytes) -> Member:
        return self.members[self.indices[key]]

    def entry_for(self, key: bytes) -> Enter:
        """What this member tells its enclave."""
        lists = self.committee.enclave_keys, self.seed_commitments
        boxes = self.member(key).boxes
        return Enter(self.cluster, self.number, *lists, self.charter.trusted, boxes)

    def tally(self, signatures: Mapping[bytes, bytes]) -> tuple[bytes, tuple[bytes, ...]]:
        """Of signatures by key, the members': as a mask, and in its order."""
        indices = sorted(self.indices[key] for key in signatures if key in self.indices)
        mask = pack_mask(sum(1 << index for index in indices))
        return mask, tuple(signatures[self.members[index].key] for index in indices)

    def signers(self, statement: bytes, mask: bytes, signatures: tuple[bytes, ...]) -> list[bytes]:
        """The keys behind a tally. None at all, if any signature is wrong."""
        indices = bits(unpack_mask(mask))
        keys = [self.members[index].key for index in indices if index < len(self.members)]
        is_sound = len(indices) == len(keys) == len(signatures) and all(
            crypto.verify(key, statement, signature)
            for key, signature in zip(keys, signatures, strict=True)
        )
        return keys if is_sound else []
