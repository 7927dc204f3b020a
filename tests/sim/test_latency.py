"""One-way delays to commit. Simulated time makes these exact, whatever the machine."""

import pytest

from fides_bft.sim import Scenario, simulate


def delays(replicas, ordering="pipelined", seed=0, **conditions):
    rounds = 200 if replicas == 3 else 50
    result = simulate(Scenario(seed, replicas, ordering, rounds=rounds, **conditions))
    assert result.failure is None
    return result.mean_commit_delays


def test_waves_takes_about_six_and_a_half_as_the_paper_has_it():
    assert delays(3, "waves") == pytest.approx(6.5, abs=0.3)


@pytest.mark.parametrize(("replicas", "crashed"), [(3, 0), (3, 1), (11, 0), (11, 5)])
def test_pipelined_takes_three_and_a_half_or_fewer(replicas, crashed):
    assert delays(replicas, crashed=crashed) <= 3.5


@pytest.mark.parametrize("replicas", [3, pytest.param(11, marks=pytest.mark.long)])
@pytest.mark.parametrize("trouble", ["jitter", "regions", "delivery"])
def test_pipelined_keeps_its_lead_in_trouble(replicas, trouble):
    attack = {"hostile": replicas // 2, "attacks": (trouble,)}
    conditions = attack if trouble == "delivery" else {"network": trouble}
    seeds = range(1 if replicas == 3 else 3)  # In 50 rounds one missed leader weighs too much.
    ours, waves = (
        sum(delays(replicas, rule, seed, **conditions) for seed in seeds)
        for rule in ("pipelined", "waves")
    )
    assert ours <= 0.7 * waves


@pytest.mark.parametrize("replicas", [3, 11])
@pytest.mark.parametrize("condition", [{"leader_wait": 0.0}, {"starve_leaders": True}], ids=str)
def test_pipelined_commits_without_its_fast_path(replicas, condition):
    assert delays(replicas, network="jitter", **condition) < 15


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_lead_under_jitter_is_no_lucky_seed(seed):
    ours, waves = (delays(3, rule, seed, network="jitter") for rule in ("pipelined", "waves"))
    assert ours <= 0.7 * waves


def test_starved_leaders_leave_only_the_coin():
    assert delays(3, starve_leaders=True) > 6


def test_the_early_coin_slows_waves_and_not_pipelined():
    attack = {"hostile": 1, "attacks": ("early-coin",)}
    assert delays(3, "waves", **attack) > 8 and delays(3, **attack) <= 3.5
