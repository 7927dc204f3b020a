"""With a safeguard of epochs taken out, the swarm finds that very fault.

The seeds are the swarm's own, in order. Only those that draw the fault or attack are run.
"""

import math
from itertools import count, islice
from typing import NamedTuple

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.client.epochs import KnownEpochs
from fides_bft.replica.continuity import Continuity
from fides_bft.replica.reconfiguration import governance
from fides_bft.replica.reconfiguration.epoch_change import EpochChange
from fides_bft.replica.reconfiguration.governance import Governance
from fides_bft.replica.reconfiguration.readmissions import Readmissions
from fides_bft.replica.reconfiguration.unanimous_recovery import UnanimousRecovery
from fides_bft.sim import simulate, unsteady_operators
from fides_bft.sim.epoch_presets import FIRST_SEED
from fides_bft.sim.failures import Failure
from fides_bft.sim.swarm import draw
from fides_bft.wire import governance as commands


class Mutation(NamedTuple):
    patches: list[tuple[object, str, object]]
    kind: Failure
    drawn: str
    """The fault or attack."""
    seeds: int
    """How many that draw it are enough."""


def drawing(name, seeds):
    scenarios = map(draw, count(FIRST_SEED))
    return islice((s for s in scenarios if name in (*s.faults, *s.attacks)), seeds)


def nothing(*_):
    return None


def any_number(self, epoch, member, given, take_turn=Governance._take_turn):
    take_turn(
        self,
        epoch,
        member,
        replace(given, number=self.sequenced(epoch, member, given.command).number),
    )


def any_epoch(self, epoch, member, given, take_turn=Governance._take_turn):
    take_turn(self, epoch, member, replace(given, epoch=epoch.digest))


def overtaken_though_unnamed(change, epoch, is_overtaken=governance._is_overtaken):
    return is_overtaken(replace(change, replaces=(bytes(32),)), epoch)


def successor_once_prepared(recovery, end):
    ballot = recovery.state.prepare and recovery.state.prepare.ballot
    if ballot and ballot.is_at(end):
        return ballot.change.successor(recovery._epoch, ballot.seed, end, resumed=True)
    return None


def lost_once_verified(epoch_change):
    return epoch_change._ports.identity.key in epoch_change._readmissions.verified


def free_if_ever_seen(readmissions, card, now_s, may_check=Readmissions._may_check):
    seen = vars(readmissions).setdefault("seen", [])
    seen.append(card.identity)
    return card.identity in seen[:-1] or may_check(readmissions, card, now_s)


MUTATIONS = {
    "a command's number is ignored": Mutation(
        [(Governance, "_take_turn", any_number)], Failure.UNWANTED_CHANGE, "hoard", 30
    ),
    "a command's epoch is ignored": Mutation(
        [(Governance, "_take_turn", any_epoch)], Failure.UNWANTED_CHANGE, "hoard", 30
    ),
    "an approval outlasts the next move": Mutation(
        [(governance, "_is_overtaken", nothing)], Failure.UNWANTED_CHANGE, "hoard", 30
    ),
    "a replacement does not name what it replaces": Mutation(
        [
            (commands, "replacing", lambda change, _: change),
            (unsteady_operators, "replacing", lambda change, _: change),
            (governance, "_is_overtaken", overtaken_though_unnamed),
        ],
        Failure.UNWANTED_CHANGE,
        "hoard",
        30,
    ),
    "an attempt never times out": Mutation(
        [(limits, name, math.inf) for name in ("ATTEMPT_S", "ATTEMPT_MAX_S")],
        Failure.STALL,
        "recovery",
        20,
    ),
    "a member votes for what it has only prepared": Mutation(
        [(UnanimousRecovery, "successor", successor_once_prepared)], Failure.STALL, "recovery", 20
    ),
    "a blank member is sure of itself": Mutation(
        [(UnanimousRecovery, "forget", nothing)], Failure.STALL, "recovery", 40
    ),
    "a refused enclave does not count as lost": Mutation(
        [(EpochChange, "_has_restarted", lost_once_verified)], Failure.STALL, "recovery", 20
    ),
    "a restored member trusts its cluster.toml": Mutation(
        [(Continuity, "_record", lambda continuity, _: setattr(continuity, "is_unbroken", True))],
        Failure.TWIN,
        "restore",
        20,
    ),
    "only the peer that checks a card charges for it": Mutation(
        [(Readmissions, "charge", nothing)], Failure.READMISSIONS, "rotate", 3
    ),
    "an enclave that was once accepted is readmitted for free": Mutation(
        [(Readmissions, "_may_check", free_if_ever_seen)], Failure.READMISSIONS, "rotate", 3
    ),
    "a client counts replies from any chain": Mutation(
        [(KnownEpochs, "admits", lambda *_: True)], Failure.WRONG_ANSWER, "fork", 6
    ),
    "a replica's approval of a readmission outlasts its epoch": Mutation(
        [(Governance, "_take_turn", any_epoch)], Failure.EVICTION, "recovery", 60
    ),
}

EVIDENCE = {
    "hoard": ("held governance request", "withdrawal", "enclave renewed"),
    "recovery": ("setback in a recovery", "blank in a recovery", "enclave dead for good"),
    "restore": ("old cluster.toml",),
    "rotate": ("last allowed readmission",),
    "fork": ("reply from a fork",),
}


@pytest.mark.long
@pytest.mark.parametrize("name", MUTATIONS)
def test_the_swarm_finds_the_fault(name, monkeypatch):
    patches, kind, drawn, seeds = MUTATIONS[name]
    for patch in patches:
        monkeypatch.setattr(*patch)
    assert any(simulate(scenario).kind == kind for scenario in drawing(drawn, seeds))


@pytest.mark.long
@pytest.mark.parametrize("drawn", EVIDENCE)
def test_the_same_seeds_pass_with_nothing_taken_out(drawn):
    seeds = max(mutation.seeds for mutation in MUTATIONS.values() if mutation.drawn == drawn)
    results = {scenario.seed: simulate(scenario) for scenario in drawing(drawn, seeds)}
    assert [(seed, result.failure) for seed, result in results.items() if result.failure] == []
    for mark in EVIDENCE[drawn]:
        assert any(result.marks[mark] for result in results.values()), mark


def test_about_one_seed_in_twelve_draws_these_and_none_in_version_1():
    scenarios = map(draw, range(FIRST_SEED + 2400))
    drawn = [s for s in scenarios if EVIDENCE.keys() & {*s.faults, *s.attacks}]
    assert 160 < len(drawn) < 240
    assert all(s.seed >= FIRST_SEED and s.protocol == versions.LATEST for s in drawn)
