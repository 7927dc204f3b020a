"""Agreement and progress under reordering, loss, partitions and crashes."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from fides_bft.consensus import ordering
from fides_bft.consensus.rules import RULES
from fides_bft.enclave.committee import Committee
from fides_bft.sim import Scenario, simulate

FAULTS = ("reorder", "loss", "partition", "slow", "ambush", "crash")


def scenarios(rule, replicas, seeds):
    for seed in range(seeds):
        network = ("jitter", "regions", "jitter", "steady")[seed % 4]
        yield Scenario(
            seed,
            replicas,
            rule,
            network,
            rounds=8,
            faulty_delays=60,
            faults=(FAULTS, ("ambush", "crash"), tuple(Random(seed).sample(FAULTS, 2)))[seed % 3],
            durable=seed % 2 == 0,
            horizon_rounds=16,
        )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("replicas", "seeds"),
    [
        (1, 20),
        (2, 10),
        (3, 80),
        *(pytest.param(*large, marks=pytest.mark.long) for large in [(4, 24), (5, 24), (7, 12)]),
    ],
)
def test_replicas_agree_and_go_on_once_faults_heal(rule, replicas, seeds):
    marks = Counter()
    for scenario in scenarios(rule, replicas, seeds):
        result = simulate(scenario)
        assert result.failure is None, scenario
        assert result.requests > 0
        marks += result.marks
    expected = {"crash within a step", "lost write", "direct commit"}
    assert expected | ({"indirect commit", "weak edge"} if replicas > 2 else set()) <= set(marks)


MUTATIONS = {
    "no walk-back": (ordering, "walk_back", lambda dag, decided, earlier: decided),
    "lower quorum": (Committee, "quorum", property(lambda self: self.size // 2)),
    "lower support": (Committee, "support", property(lambda self: self.size - self.quorum)),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("mutation", MUTATIONS)
def test_the_same_runs_catch_a_broken_protocol(rule, mutation, monkeypatch):
    monkeypatch.setattr(*MUTATIONS[mutation])
    replicas, seeds = 3, 80
    if mutation == "lower quorum":  # With the support that went with the true one.
        monkeypatch.setattr(Committee, "support", property(lambda self: (self.size + 1) // 2))
        replicas, seeds = 4, 40
    assert any(not simulate(scenario).agreed for scenario in scenarios(rule, replicas, seeds))


def test_one_seed_gives_one_run():
    scenario = Scenario(seed=5, rounds=20, network="jitter", faults=FAULTS)
    assert simulate(scenario) == simulate(scenario)
    assert simulate(scenario).digest != simulate(replace(scenario, seed=6)).digest
