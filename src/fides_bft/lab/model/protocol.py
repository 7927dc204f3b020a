"""A real protocol, put together with the model's fakes."""

from collections.abc import Callable

from msgspec.structs import asdict

from fides_bft.consensus.coin import ThresholdCoin
from fides_bft.consensus.core import Consensus, Start
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.proposer import Mempool
from fides_bft.consensus.vertex import Body
from fides_bft.lab.model import fakes
from fides_bft.lab.model.world import World
from fides_bft.sim.attacks import Attack

MakeConsensus = Callable[[int, Attack | None], Consensus]
"""Given a replica's index, and its attack if it is hostile."""


def extended(base: type[Consensus], mixin: type[Consensus]) -> type[Consensus]:
    """A subclass of any protocol's, in which the mixin's methods come first."""
    return type(base.__name__, (mixin, base), {})


def modelled(world: World, base: type[Consensus]) -> MakeConsensus:
    epoch, body_type = fakes.fake_epoch(world), fakes.fake_body_type(world)

    def make(index: int, attack: Attack | None) -> Consensus:
        class Modelled(Consensus):
            dag_type = fakes.TrustingDag if world.shortcuts else Dag

            def compose(self, round: int, clock_ms: int) -> tuple[int, Body]:
                parents, body = super().compose(round, clock_ms)
                parents = attack.parents(self.dag, round, parents) if attack else parents
                return parents, body_type(**asdict(body))

        signer = fakes.FakeSigner(world, world.cluster.identities[index])
        consensus = extended(base, Modelled)(epoch, signer, world.cluster.rule, Start())
        consensus.mempool = Mempool(world.sizes.__getitem__)
        if isinstance(consensus.coin, ThresholdCoin):
            consensus.coin = fakes.FakeCoin(world, consensus.dag, epoch, signer)
        return consensus

    return make
