"""A simulated cluster, founded by the real enclave code."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fides_bft import crypto
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.rules import Pipelined, Rule, rule_named
from fides_bft.enclave.calls import Deal, Found
from fides_bft.enclave.core import Secrets
from fides_bft.enclave.founding import Founder
from fides_bft.genesis import Genesis, ListedClient, Member
from fides_bft.sim.network import Network
from fides_bft.sim.oracle import Oracle
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.world import World

if TYPE_CHECKING:
    from fides_bft.sim.client import SimClient
    from fides_bft.sim.host import Host

_CLIENTS = 3


@dataclass
class Stage:
    scenario: Scenario
    world: World
    network: Network
    oracle: Oracle
    genesis: Genesis
    rule: Rule
    identities: list[crypto.Signer]
    sealed: list[Secrets]
    client_keys: list[crypto.Signer]
    hosts: list["Host"] = field(default_factory=list)
    clients: list["SimClient"] = field(default_factory=list)


class _Starved(Pipelined):
    def __init__(self, absent: int) -> None:
        self._absent = absent

    def fast_leader(self, cursor: Cursor) -> int:
        return self._absent


def found(scenario: Scenario) -> Stage:
    world = World(scenario.seed)
    draw = world.random.randbytes
    founders = [Founder(draw) for _ in range(scenario.replicas)]
    identities = [crypto.Signer(draw(32)) for _ in founders]
    client_keys = [crypto.Signer(draw(32)) for _ in range(_CLIENTS)]
    roster = tuple(founder.identity for founder in founders)
    dealings = tuple(founder.deal(Deal(roster)) for founder in founders)
    genesis = Genesis(
        app="sim",
        store="memory",
        ordering=scenario.ordering,
        trusted="mc,rac,rng",
        restart="sealed",
        horizon_rounds=scenario.horizon_rounds,
        checkpoint_bytes=scenario.checkpoint_bytes,
        members=tuple(
            Member(f"replica-{i}", identities[i].key, roster[i].signing_key, dealing.commitment)
            for i, dealing in enumerate(dealings)
        ),
        clients=tuple(
            ListedClient(f"client-{i}", k.key, "write") for i, k in enumerate(client_keys)
        ),
    )
    sealed = [founder.found(Found(genesis.id, dealings)) for founder in founders]
    network = Network(world, scenario.network, scenario.replicas)
    rule = rule_named(scenario.ordering)
    if scenario.starve_leaders and isinstance(rule, Pipelined):
        rule = _Starved(scenario.replicas - 1)
    return Stage(
        scenario, world, network, Oracle(world), genesis, rule, identities, sealed, client_keys
    )
