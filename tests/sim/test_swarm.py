"""Hostile hosts and bad disks, each alone and then drawn at random."""

from collections import Counter

import pytest

from fides_bft import limits
from fides_bft.consensus.roll_call import RollCall
from fides_bft.consensus.rules import RULES
from fides_bft.replica import records, requests
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.hostile import ATTACKS
from fides_bft.sim.swarm import swarm
from fides_bft.storage.log import Log

SMALL = {"rounds": 20, "horizon_rounds": 8, "checkpoint_bytes": 16 * limits.KIB}

EVIDENCE = {
    "early-coin": "early coin",
    "equivocate": "enclave refusal",
    "phantom": "phantom edge",
    "flood": "refused message",
    "forge": "replayed request",
    "censor": "censored request",
    "lie": "refused message",
    "coup": "coup",
    "clone": "twin refused",
    "full-disk": "full disk",
    "failed-sync": "failed sync",
    "bit-flip": "going on despite damage",
    "wipe": "installed the snapshot of commit",
    "old-copy": "its log was lost",
}


def attacked(rule, attack):
    for seed, replicas in enumerate((3, 3, 5)):
        hosts = {"hostile": replicas // 2, "attacks": (attack,)}
        hosts["restart"] = "rejoin" if attack == "clone" else "sealed"
        yield Scenario(
            seed, replicas, rule, "jitter", faults=("reorder",), faulty_delays=30, **hosts, **SMALL
        )


def afflicted(rule, *faults, seeds=4):
    for seed in range(seeds):
        yield Scenario(seed, 3, rule, "jitter", faults=faults, durable=seed % 2 == 1, **SMALL)


def survived(scenarios):
    marks = Counter()
    for scenario in scenarios:
        result = simulate(scenario)
        assert result.failure is None and result.requests > 0, scenario
        marks += result.marks
    return marks


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("attack", ATTACKS)
def test_f_hostile_hosts_stop_nothing(rule, attack):
    assert survived(attacked(rule, attack))[EVIDENCE.get(attack, "checkpoint at commit")]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("fault", ["full-disk", "failed-sync", "bit-flip", "wipe", "old-copy"])
def test_a_bad_disk_loses_nothing(rule, fault):
    assert survived(afflicted(rule, fault, "crash"))[EVIDENCE[fault]]


@pytest.mark.parametrize("offset", [0, pytest.param(20, marks=pytest.mark.long)])
@pytest.mark.parametrize(("rule", "first"), [("pipelined", 0), ("waves", 40)])
def test_swarm(rule, first, offset):
    seeds = range(first + offset, first + offset + 20)
    assert [(s, r.failure) for s, r in swarm(seeds, rule) if r.failure] == []


@pytest.mark.parametrize(
    ("mutation", "scenarios"),
    [
        ((records.Records, "outcome", lambda *_: None), attacked("pipelined", "forge")),
        ((requests.crypto, "verify", lambda *_: True), attacked("pipelined", "forge")),
        (
            (RollCall, "forget", lambda _: None),
            [Scenario(seed, faults=("old-copy",), rounds=8) for seed in range(20)],
        ),
        ((SimDisk, "sync", lambda _: None), afflicted("pipelined", "crash", seeds=20)),
        ((Log, "sync", Log.write), afflicted("pipelined", "crash", seeds=40)),
    ],
    ids=["no records", "no signatures", "no roll call", "no folder sync", "no log sync"],
)
def test_the_runs_catch_a_missing_safeguard(mutation, scenarios, monkeypatch):
    monkeypatch.setattr(*mutation)
    assert any(simulate(scenario).failure for scenario in scenarios)
