"""What the hosts and clients of a simulated cluster share, and how they see each other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from fides_bft.base import crypto
from fides_bft.consensus import registry
from fides_bft.consensus.coin import coin_message
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.rules import Rule, Slot
from fides_bft.enclave.calls import Dealing
from fides_bft.enclave.core import Enclave
from fides_bft.membership import threshold
from fides_bft.membership.epoch import Epoch, GenesisParams, ListedClient, Member
from fides_bft.membership.seeding import Seeding, coin_key
from fides_bft.replica.node import Node
from fides_bft.sim.app import SimApps
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.network import Network
from fides_bft.sim.oracle import Oracle
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.world import World
from fides_bft.wire.requests import Reply, Request, Route

H = TypeVar("H")
"""The type of a host."""


class ClientView(Protocol):
    """A client, as a host sees it."""

    route: Route

    def deliver(self, replica: int, reply: Reply) -> None: ...

    def disconnect(self, replica: int) -> None: ...


class HostView(Protocol):
    """A host, as the checks that it runs on itself see it."""

    cluster: "Environment[Any]"
    world: World
    index: int
    is_correct: bool
    trusted_epoch: Epoch
    node: Node | None
    apps: SimApps

    @property
    def consensus(self) -> Consensus: ...


@dataclass
class Environment(Generic[H]):
    """Machines are numbered in the order that they were made, whichever epochs list them."""

    scenario: Scenario
    world: World
    network: Network
    charter: GenesisParams
    protocol: registry.ConsensusVariant
    client_keys: list[crypto.Signer]
    identities: list[crypto.Signer] = field(default_factory=list)
    enclaves: list[SimEnclave] = field(default_factory=list)
    numbers: dict[bytes, int] = field(default_factory=dict)
    hosts: list[H] = field(default_factory=list)
    clients: Sequence[ClientView] = ()
    unreliable: list[H] = field(default_factory=list)
    """The hostile, and those that never start."""
    lost_data: set[H] = field(default_factory=set)
    is_load_paused: bool = False
    healed_s: float = math.inf
    """When the last fault was healed or mended."""
    on_request: list[Callable[[H, Request], None]] = field(default_factory=list)
    on_reply: list[Callable[[H, Route, Reply], None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        members = tuple(self.add_machine() for _ in range(self.scenario.replicas))
        keys = enumerate(self.client_keys)
        clients = tuple(ListedClient(f"client-{i}", key.key, "write") for i, key in keys)
        draft = Epoch(self.charter, members, clients, (), protocol=self.scenario.protocol)
        seeding = Seeding(bytes(32), draft, None)
        # One dealer stands for all: nobody here attacks the founding.
        seed = seeding.make(self.identities[0], lambda deal: self.enclaves[0].ask(deal, Dealing))
        self.genesis = seeding.seeded([seed] if seed else [])
        self.oracle = Oracle(self.world, self.genesis)

    @property
    def rule(self) -> Rule:
        return self.protocol.rule

    def later(self, least: float, most: float, action: Callable[[], None]) -> None:
        """After between so many one-way delays, unless the faults have healed by then."""
        delay_s = self.world.random.uniform(least, most) * self.network.mean_delay_s
        self.world.after(delay_s, lambda: action() if self.healed_s == math.inf else None)

    def add_machine(self) -> Member:
        number, signer = len(self.identities), crypto.Signer(self.world.random.randbytes(32))
        enclave = SimEnclave(self.world, signer, self.charter)
        enclave.evidence_s = self.scenario.evidence_delays * self.network.mean_delay_s
        self.identities.append(signer)
        self.enclaves.append(enclave)
        self.numbers[signer.key] = number
        keys = signer.key, enclave.core.identity.signing_key, enclave.core.identity.box_key
        return Member(f"replica-{number}", *keys, "software", "", coin_key(self.charter, signer))

    def leader(self, epoch: Epoch, slot: Slot) -> int | None:
        """Ahead of time, as no real adversary knows it."""
        if slot.leader is not None:
            return slot.leader
        numbers = [self.numbers[key] for key in epoch.indices]
        if not self.charter.trusts("rng"):
            secrets = [self.identities[number].secret for number in numbers]
            return foreseen(epoch, secrets, slot.round + slot.coin_depth + 1)
        for number in numbers:
            core = self.enclaves[number].core
            if (
                isinstance(core, Enclave)
                and core.components
                and core.components.committee.epoch == epoch.number
            ):
                return core.components.leader(slot.round)
        return None

    def members(self) -> list[H]:
        """Those of the latest epoch that any correct replica has entered."""
        return [self.hosts[self.numbers[key]] for key in self.oracle.latest.indices]


def foreseen(epoch: Epoch, secrets: list[bytes], round: int) -> int:
    indices, message = (
        tuple(range(epoch.committee.faults + 1)),
        coin_message(epoch.committee, round),
    )
    shares = tuple(threshold.share(secrets[index], message) for index in indices)
    boxes = tuple(epoch.members[index].boxes for index in indices)
    return threshold.toss(indices, shares, boxes) % len(epoch.members)
