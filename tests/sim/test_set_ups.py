"""Each subset of the trusted components, hosts that really equivocate, and dead enclaves."""

from collections import Counter
from typing import get_args

import pytest

from fides_bft import limits
from fides_bft.consensus.certified import CertifiedConsensus
from fides_bft.consensus.messages import Acknowledged
from fides_bft.consensus.rules import RULES
from fides_bft.enclave.calls import Trusted
from fides_bft.enclave.committee import Committee
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.simulation import play, prepare

SMALL = {"rounds": 8, "horizon_rounds": 8, "checkpoint_bytes": 16 * limits.KIB, "network": "jitter"}


def runs(trusted, seeds, **settings):
    for seed in range(seeds):
        size, rule = 3 if "mc" in trusted else 4, list(RULES)[seed % 2]
        yield Scenario(seed, size, rule, trusted=trusted, **SMALL | settings)


def survived(scenarios):
    marks = Counter()
    for scenario in scenarios:
        result = simulate(scenario)
        assert result.failure is None and result.requests, scenario
        marks += result.marks
    return marks


@pytest.mark.parametrize("trusted", get_args(Trusted))
def test_every_set_up_survives_a_hostile_host_and_crashes(trusted):
    hostile = {"hostile": 1, "attacks": ("equivocate", "lie"), "faulty_delays": 60}
    marks = survived(runs(trusted, 2, faults=("crash", "reorder"), **hostile))
    assert bool(marks["twin offered"]) == ("mc" not in trusted)
    assert bool(marks["wrong share"]) == (trusted in ("rac", "none"))


def test_with_no_enclaves_members_come_and_go_and_lost_disks_are_repaired():
    marks = survived(runs("none", 4, faults=("epoch", "epoch", "wipe", "crash"), faulty_delays=200))
    assert marks["epoch change"] and marks["installed the snapshot of commit"]


TWINS = {"hostile": 1, "attacks": ("equivocate",), "faults": ("crash", "crash", "crash")}


def test_twins_are_certified_but_never_both():
    assert survived(runs("none", 4, **TWINS))["twin certified"]


def forgetful(consensus, record, persist=CertifiedConsensus._persist):
    if not isinstance(record, Acknowledged):
        persist(consensus, record)


@pytest.mark.parametrize(
    "mutation",
    [
        (CertifiedConsensus, "_persist", forgetful),
        (Committee, "quorum", property(lambda self: self.size // 2)),
    ],
    ids=["acknowledgements are not logged", "a lower quorum"],
)
def test_the_same_runs_catch_a_missing_safeguard(mutation, monkeypatch):
    monkeypatch.setattr(*mutation)
    assert any(not simulate(scenario).agreed for scenario in runs("none", 30, **TWINS))


@pytest.mark.parametrize("restart", ["sealed", "rejoin"])
@pytest.mark.parametrize("attacks", [("silent",), ("lie", "delivery")])
def test_the_hybrid_model_goes_on_with_c_enclaves_dead_and_f_hosts_hostile(attacks, restart):
    hostile = {"hostile": 1, "attacks": attacks, "restart": restart}
    cluster = prepare(Scenario(replicas=7, spare_enclaves=2, **hostile, **SMALL | {"rounds": 30}))
    assert play(cluster).failure is None
    dead = [host for host in cluster.hosts if host.enclave.identity is None]
    assert len(dead) == 2 and all(host.apps.current.entries for host in dead)
