"""A simulated cluster, founded by the real enclave code."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from msgspec import convert

from fides_bft.base import crypto
from fides_bft.consensus.coin import coin_message
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.registry import Protocol, default_trusted, protocol_for
from fides_bft.consensus.rules import Pipelined, Rule, Slot
from fides_bft.enclave.calls import Dealing
from fides_bft.enclave.core import Enclave
from fides_bft.errors import ConfigError
from fides_bft.membership import threshold
from fides_bft.membership.epoch import Epoch, GenesisParams, ListedClient, Member
from fides_bft.membership.seeding import Seeding, coin_key
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.network import Network
from fides_bft.sim.oracle import Oracle
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.world import World
from fides_bft.wire.requests import Reply, Request, Route

if TYPE_CHECKING:
    from fides_bft.sim.client import SimClient
    from fides_bft.sim.host import Host

_CLIENTS = 3


@dataclass
class SimCluster:
    """Machines are numbered in the order that they were made, whichever epochs list them."""

    scenario: Scenario
    world: World
    network: Network
    charter: GenesisParams
    protocol: Protocol
    client_keys: list[crypto.Signer]
    identities: list[crypto.Signer] = field(default_factory=list)
    enclaves: list[SimEnclave] = field(default_factory=list)
    numbers: dict[bytes, int] = field(default_factory=dict)
    hosts: list["Host"] = field(default_factory=list)
    clients: list["SimClient"] = field(default_factory=list)
    unreliable: list["Host"] = field(default_factory=list)
    """The hostile, and those that never start."""
    lost_data: set["Host"] = field(default_factory=set)
    is_load_paused: bool = False
    healed_s: float = math.inf
    """When the last fault was healed or mended."""
    on_request: list[Callable[["Host", Request], None]] = field(default_factory=list)
    on_reply: list[Callable[["Host", Route, Reply], None]] = field(default_factory=list)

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

    def members(self) -> list["Host"]:
        """Those of the latest epoch that any correct replica has entered."""
        return [self.hosts[self.numbers[key]] for key in self.oracle.latest.indices]


class _Starved(Pipelined):
    def __init__(self, absent: int) -> None:
        self._absent = absent

    def fast_leader(self, cursor: Cursor) -> int:
        return self._absent


def foreseen(epoch: Epoch, secrets: list[bytes], round: int) -> int:
    indices, message = (
        tuple(range(epoch.committee.faults + 1)),
        coin_message(epoch.committee, round),
    )
    shares = tuple(threshold.share(secrets[index], message) for index in indices)
    boxes = tuple(epoch.members[index].boxes for index in indices)
    return threshold.toss(indices, shares, boxes) % len(epoch.members)


def found(scenario: Scenario) -> SimCluster:
    trusted = scenario.trusted or default_trusted(scenario.ordering)
    shared = ("ordering", "restart", "horizon_rounds", "checkpoint_bytes", "spare_enclaves")
    settings = {name: getattr(scenario, name) for name in shared}
    try:
        charter = convert(
            settings | {"app": "sim", "store": "memory", "trusted": trusted}, GenesisParams
        )
        charter.check_size(scenario.replicas)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    world = World(scenario.seed)
    client_keys = [crypto.Signer(world.random.randbytes(32)) for _ in range(_CLIENTS)]
    network = Network(world, scenario.network, scenario.replicas, scenario.link_bytes_s)
    if scenario.downlink_bytes_s:
        network.bandwidth.downlinks[scenario.replicas - 1] = scenario.downlink_bytes_s
    protocol = protocol_for(scenario.ordering, trusted)
    if scenario.starve_leaders and isinstance(protocol.rule, Pipelined):
        protocol = protocol._replace(rule=_Starved(scenario.replicas - 1))
    return SimCluster(scenario, world, network, charter, protocol, client_keys)
