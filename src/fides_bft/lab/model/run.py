"""Running the model for one point, and for no longer than the point needs."""

from statistics import fmean

from msgspec.structs import replace

from fides_bft.consensus.core import Consensus
from fides_bft.errors import FidesError
from fides_bft.lab.model.client import Client, Generator
from fides_bft.lab.model.costs import Costs
from fides_bft.lab.model.events import Loop, Network
from fides_bft.lab.model.protocol import MakeConsensus, modelled
from fides_bft.lab.model.replica import Replica
from fides_bft.lab.model.world import World
from fides_bft.lab.points import Point, Result, summarise
from fides_bft.sim.cluster import found
from fides_bft.sim.scenario import Scenario

WARM_UP_TURNOVERS = 2
WARM_UP_ROUNDS = 8
"""By then the pacers and the clients have learnt the network's delay."""

_STALL_S = 120.0


def simulate(
    point: Point, costs: Costs, shortcuts: bool = True, consensus: type[Consensus] | None = None
) -> Result:
    """`consensus` is a subclass of the point's own, to run in its place."""
    cluster = found(
        Scenario(
            seed=point.seed,
            replicas=point.replicas,
            ordering=point.ordering,
            trusted=point.trusted,
            hostile=point.faulty if point.fault == "delivery" else 0,
        )
    )
    world = World(point, costs, cluster, Loop(point.shared_cores), Network(point), shortcuts)
    _populate(world, modelled(world, consensus or cluster.protocol.consensus))
    turnovers = max(WARM_UP_TURNOVERS, point.turnovers // 4)
    opens_s = _advance(world, point.warm_up_s, turnovers, WARM_UP_ROUNDS)
    world.start_counting()
    closes_s = _advance(world, opens_s + point.seconds, point.turnovers, point.rounds)
    counts, window_s = world.counts, closes_s - opens_s
    correct = (replica for replica in world.replicas if replica.is_correct)
    return replace(
        summarise(point, world.ended, opens_s, closes_s, world.top),
        stages_ms=tuple(1000 * each / max(1, counts["staged"]) for each in world.stages_s),
        busy=fmean((r.busy_s - max(0.0, r.clock_s - closes_s)) / window_s for r in correct),
        repeated=counts["repeated"] / max(1, counts["ordered"]),
        fetched=counts["fetched"] / max(1, counts["sent"]),
    )


def _populate(world: World, make_consensus: MakeConsensus) -> None:
    point, shared = world.point, Generator(world)
    world.replicas += [Replica(world, index, make_consensus) for index in range(point.replicas)]
    clients = [
        Client(world, number, shared if point.shared_cores else Generator(world))
        for number in range(point.replicas)
    ]

    def crash() -> None:
        for index in point.faulty_indices:
            world.replicas[index].is_up = False
            for client in clients:
                noticed_s = world.network.arrival_s(index, client.end, 0, point.crash_s)
                key = world.cluster.genesis.members[index].key
                client.thread.post(noticed_s, client.session.lost, key, "crashed")

    if point.fault == "crash":
        world.loop.at(point.crash_s, crash)


def _advance(world: World, until_s: float, turnovers: int, rounds: int) -> float:
    """Run to a time if the point is timed, and else by counts. Returns the time reached.

    Commits come in bursts, so a short window that is cut by the clock gains or loses a whole one.
    A whole number of turnovers of the calls in flight begins and ends at the same place in a burst.
    """
    point, loop, ended = world.point, world.loop, world.ended
    if point.seconds:
        loop.run_until(lambda: loop.now_s > until_s)
        return until_s
    in_flight, last_round = point.replicas * point.calls, world.top + rounds
    wanted = (len(ended) // in_flight + turnovers) * in_flight
    while True:
        loop.run_until(
            lambda: len(ended) >= wanted or loop.now_s > (ended[-1][0] if ended else 0) + _STALL_S  # noqa: B023
        )
        if len(ended) < wanted:
            raise FidesError(f"no call ended for {_STALL_S:g} s, in round {world.top}")
        if world.top >= last_round:
            return ended[wanted - 1][0]
        wanted += in_flight
