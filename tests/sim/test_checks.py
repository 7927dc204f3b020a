"""The simulator's own tools."""

from random import Random

import pytest

from fides_bft import ConfigError, limits
from fides_bft.consensus.messages import Status
from fides_bft.replica.node import Node
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.failures import Failure
from fides_bft.sim.message_attacks import altered
from fides_bft.sim.simulation import play, prepare
from fides_bft.storage.wal import Wal


def test_limits_are_restored_after_a_run_and_after_a_refusal():
    before = limits.PROPOSAL_BYTES
    result = simulate(Scenario(rounds=10, limits=(("PROPOSAL_BYTES", 4 * limits.KIB),)))
    assert result.marks["reached PROPOSAL_BYTES"] and before == limits.PROPOSAL_BYTES
    with pytest.raises(ConfigError, match="survive"):
        simulate(Scenario(crashed=2, limits=(("PROPOSAL_BYTES", 1),)))
    assert before == limits.PROPOSAL_BYTES
    with pytest.raises(ConfigError, match="cannot shrink 'MEMBERS'"):
        simulate(Scenario(limits=(("MEMBERS", 1),)))


def test_alteration_takes_any_field_to_an_extreme_or_to_an_earlier_value():
    random, status, earlier = (
        Random(0),
        Status(1, 9, b"\1", 8, None, 9),
        Status(0, 5, b"", 4, None, 5),
    )
    results = [altered(random, status, earlier) for _ in range(500)]
    for name in ("epoch", "top", "anchor", "signed"):
        values = {getattr(result, name) for result in results if isinstance(result, Status)}
        assert {0, 2**62, getattr(earlier, name)} <= values


@pytest.mark.parametrize(("syncs", "kind"), [(True, Failure.STALL), (False, Failure.LOST_WRITE)])
def test_a_stalled_run_is_still_checked_for_lost_writes(syncs, kind, monkeypatch):
    if not syncs:
        monkeypatch.setattr(Wal, "sync", Wal.write)
    cluster = prepare(Scenario(rounds=8))
    cluster.world.run(1)
    cluster.world.after(0, lambda: setattr(cluster.network, "drops", lambda *_: True))
    assert play(cluster).kind == kind


def test_past_f_faults_the_absent_are_mended_and_the_cluster_must_recover(monkeypatch):
    def run():
        cluster = prepare(Scenario(crashed=1, restart="rejoin", rounds=8, evidence_delays=10))
        cluster.world.run(1)
        cluster.hosts[0].crash(cut_power=True)
        cluster.hosts[0].start()
        return play(cluster)

    result = run()
    assert result.failure is None and result.marks["mended for more than f faults"]
    assert result.marks["evidence awaited"]
    monkeypatch.setattr(Node, "receive", lambda *_: None)
    assert run().kind == Failure.STALL
