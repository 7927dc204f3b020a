"""A simulated cluster, founded by the real enclave code."""

from dataclasses import dataclass, field

from msgspec import convert

from fides_bft.base import crypto
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.registry import default_trusted, protocol_for
from fides_bft.consensus.rules import Pipelined
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import GenesisParams
from fides_bft.sim.client import SimClient
from fides_bft.sim.environment import Environment
from fides_bft.sim.host import Host
from fides_bft.sim.network import Network
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.world import World

_CLIENTS = 3


@dataclass
class SimCluster(Environment[Host]):
    """The whole cluster, as the faults and checks that act on it from outside see it."""

    clients: list[SimClient] = field(default_factory=list)


class _Starved(Pipelined):
    def __init__(self, absent: int) -> None:
        self._absent = absent

    def fast_leader(self, cursor: Cursor) -> int:
        return self._absent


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
