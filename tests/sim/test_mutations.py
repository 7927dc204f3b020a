"""With a safeguard taken out, the swarm finds that very fault, within a stated number of seeds.

Nothing here makes up a scenario: the seeds are the swarm's own, from 0. To save time, a rare fault
is looked for only in those of them that draw what it needs.
"""

import math
from collections import Counter
from typing import NamedTuple

import pytest

from fides_bft.base.flow_control import Flow
from fides_bft.client.positions import Positions
from fides_bft.client.session import Session
from fides_bft.client.timer import RetryTimer
from fides_bft.consensus.amnesia import AmnesiaRecovery
from fides_bft.consensus.lag import Lag
from fides_bft.consensus.suspended import SuspendedVertices
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.epoch_manager import EpochManager
from fides_bft.replica.execution.repeats import Answered
from fides_bft.replica.node import Node
from fides_bft.sim import simulate
from fides_bft.sim.bounds import BOUNDS
from fides_bft.sim.failures import Failure
from fides_bft.sim.swarm import draw
from fides_bft.storage.inventory import Inventory
from fides_bft.storage.wal import Wal
from fides_bft.wire.download import Downloader

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]


class Mutation(NamedTuple):
    patches: list[tuple[type, str, object]]
    kind: Failure
    seeds: int
    needs: frozenset[str] = frozenset()
    """Faults and attacks."""


def nothing(*_):
    return None


def prune_only_while_running(epoch_manager, prune=EpochManager._prune_skipped):
    if epoch_manager.current:
        prune(epoch_manager)


def always_level(lag, *_):
    lag.is_level = True


BOUNDED_REPLAY = SuspendedVertices, "keep", SuspendedVertices.hold

MUTATIONS = {
    "the log is never synced": Mutation([(Wal, "sync", Wal.write)], Failure.LOST_WRITE, 10),
    "replay goes through the bounded suspended vertices": Mutation(
        [BOUNDED_REPLAY], Failure.SHORT_REPLAY, 30
    ),
    # While peers regain their whole logs, their word alone takes amnesia recovery far enough.
    "amnesia recovery ignores our own header": Mutation(
        [BOUNDED_REPLAY, (AmnesiaRecovery, "shown", nothing)],
        Failure.TWIN,
        720,
        frozenset({"blackout", "hide", "lie"}),
    ),
    "a crash leaves the log's floor too low": Mutation(
        [(EpochManager, "_prune_skipped", prune_only_while_running)], Failure.FALSE_FLOOR, 150
    ),
    "every repeat is answered": Mutation(
        [(Answered, "has", lambda *_: False)], Failure.REPEATED_REPLY, 50
    ),
    "deleted files go unnoticed": Mutation(
        [(Inventory, "check", nothing)], Failure.LOST_STORAGE, 150, frozenset({"deletion"})
    ),
    "a client's patience outlasts its deadline": Mutation(
        [
            (RetryTimer, "_last_chance_s", lambda *_: math.inf),
            (Session, "_abandon", lambda session, flight, _: session._land(flight)),
        ],
        Failure.NO_FAILOVER,
        50,
    ),
    "the first replicas to answer date a call": Mutation(
        [(Positions, "may_be_stale", lambda _: False)], Failure.FAILED_FIRST_CALL, 150
    ),
    "a client resends early": Mutation(
        [(RetryTimer, name, nothing) for name in ("back_off", "spend", "connected")],
        Failure.EARLY_RESENDS,
        100,
    ),
    "one download at a time": Mutation(
        [(Downloader, "_may_begin", lambda downloader, _: not downloader.downloads)],
        Failure.LAG,
        100,
    ),
    "a trickle keeps its turn": Mutation(
        [(Flow, "_give_way", nothing)], Failure.SLOW_TRANSFER, 240, frozenset({"delay"})
    ),
    "requests are repeated on a short timer": Mutation(
        [(Flow, "_patience_s", lambda *_: 0.1), (EpochDriver, "fetch_from", nothing)],
        Failure.WASTE,
        60,
    ),
    "ready while catching up": Mutation(
        [(Node, "_is_catching_up", lambda _: False), (Lag, "poll", always_level)],
        Failure.FALSE_READINESS,
        100,
    ),
}


def tried_for(mutation):
    scenarios = map(draw, range(mutation.seeds))
    return (s for s in scenarios if mutation.needs <= {*s.faults, *s.attacks})


@pytest.mark.parametrize("name", MUTATIONS)
def test_the_swarm_finds_the_fault(name, monkeypatch):
    mutation = MUTATIONS[name]
    for patch in mutation.patches:
        monkeypatch.setattr(*patch)
    assert any(simulate(scenario).kind == mutation.kind for scenario in tried_for(mutation))


@pytest.fixture(scope="module")
def control():
    """The first 240 seeds, and every later one that a mutation tries."""
    tried = {scenario.seed for mutation in MUTATIONS.values() for scenario in tried_for(mutation)}
    return {seed: simulate(draw(seed)) for seed in sorted(tried.union(range(240)))}


def test_the_same_seeds_pass_with_nothing_taken_out(control):
    assert [(seed, result.failure) for seed, result in control.items() if result.failure] == []


def test_they_reach_every_bound_that_they_shrink(control):
    marks = sum((result.marks for result in control.values()), Counter())
    assert [name for name in BOUNDS if not marks[f"reached {name}"]] == []
