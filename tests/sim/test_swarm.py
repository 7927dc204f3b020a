"""Hostile hosts and bad disks, each alone and then drawn at random."""

from collections import Counter

import pytest

from fides_bft import limits
from fides_bft.consensus.amnesia import AmnesiaRecovery
from fides_bft.consensus.rules import RULES
from fides_bft.replica.execution import reply_cache
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.hostile import ATTACKS
from fides_bft.sim.swarm import swarm
from fides_bft.wire import requests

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
    "omit": "omitted message",
    "delay": "delayed message",
    "replay": "replayed message",
    "stale": "stale message",
    "alter": "altered message",
    "hide": "hidden vertex",
    "repeat": "repeated request",
    "deletion": "deleted file missed",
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
@pytest.mark.parametrize(
    "fault", ["full-disk", "failed-sync", "bit-flip", "wipe", "old-copy", "deletion"]
)
def test_a_bad_disk_loses_nothing(rule, fault):
    assert survived(afflicted(rule, fault, "crash"))[EVIDENCE[fault]]


@pytest.mark.parametrize(
    "attacks", [("flood", "equivocate"), ("replay", "equivocate"), ("alter", "equivocate")]
)
def test_the_order_of_attacks_raises_no_false_alarm(attacks):
    survived(
        Scenario(seed, hostile=1, attacks=attacks, faults=("loss",), **SMALL) for seed in (0, 1)
    )


def failures(seeds):
    return [(seed, result.kind, result.failure) for seed, result in swarm(seeds) if result.failure]


@pytest.mark.parametrize("first", [0, pytest.param(20, marks=pytest.mark.long)])
def test_swarm(first):
    assert failures(range(first, first + 20)) == []


@pytest.mark.long
@pytest.mark.parametrize("first", range(40, 640, 50))
def test_a_larger_swarm(first):
    assert failures(range(first, first + 50)) == []


@pytest.mark.parametrize(
    ("mutation", "scenarios"),
    [
        (
            (reply_cache.ReplyCache, "__contains__", lambda *_: False),
            attacked("pipelined", "forge"),
        ),
        ((requests.crypto, "verify", lambda *_: True), attacked("pipelined", "forge")),
        (
            (AmnesiaRecovery, "forget", lambda _: None),
            [Scenario(seed, faults=("old-copy",), rounds=8) for seed in range(20)],
        ),
        ((SimDisk, "sync", lambda _: None), afflicted("pipelined", "crash", seeds=20)),
    ],
    ids=["no records", "no signatures", "no amnesia recovery", "no folder sync"],
)
def test_the_runs_catch_a_missing_safeguard(mutation, scenarios, monkeypatch):
    monkeypatch.setattr(*mutation)
    assert any(simulate(scenario).failure for scenario in scenarios)
