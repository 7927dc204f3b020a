"""The baselines in the simulator, and on real processes."""

import pytest

from fides_bft.lab.baselines import BASELINES
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.simulation import prepare
from fides_bft.sim.swarm import draw
from tests.real.durability import connect, found_small
from tests.real.support import error_of, running


@pytest.mark.parametrize(
    ("ordering", "crashed", "least", "most"),
    [
        ("tusk", 0, 12, 15),
        ("bullshark", 0, 9.5, 11),
        ("mysticeti", 0, 3.3, 3.8),
        ("mysticeti", 1, 3.3, 4.2),
        ("shoal++", 0, 3.8, 4.6),
        ("shoal++", 1, 3.8, 5.2),
    ],
)
def test_simulated_delays_to_commit_are_what_the_rule_predicts(ordering, crashed, least, most):
    result = simulate(Scenario(0, 4, ordering, crashed=crashed, rounds=24))
    assert result.failure is None
    assert least <= result.mean_commit_delays <= most


@pytest.mark.parametrize("ordering", BASELINES)
@pytest.mark.parametrize("seed", range(2))
def test_swarm(ordering, seed):
    assert simulate(draw(seed, ordering)).failure is None


def test_mysticeti_is_live_when_its_first_timeout_is_too_short_for_distant_members():
    cluster = prepare(Scenario(0, 4, "mysticeti", "regions", leader_wait=0))
    cluster.world.run(3)
    assert cluster.hosts[0].consensus.dag.cursor.anchor > 10


def test_a_baseline_commits_on_real_processes_and_goes_on_without_one(tmp_path):
    folder = found_small(tmp_path / "cluster", 4, trusted="none", ordering="shoal++")
    with running(folder) as cluster, connect(folder) as db:
        assert db.incr(b"n") == 1
        removal = "client", "remove", "client", "--cluster", folder / "replica-0"
        assert "cannot change its epoch" in error_of(*removal)
        cluster.kill(0)
        assert db.incr(b"n") == 2
