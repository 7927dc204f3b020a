"""A restart regains all that its log holds, and a replica without one never signs twice."""

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.consensus.messages import Fetched
from fides_bft.consensus.vertex import Vertex
from fides_bft.replica.epoch_manager import EpochManager
from fides_bft.replica.startup import create_dag_store
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import play, prepare

SMALL = {"horizon_rounds": 8, "checkpoint_bytes": 16 * limits.KIB, "rounds": 10}


def filter_messages(host, change):
    """`change` gives what a faulty host sends in place of a message, or None."""
    transmit, host.is_correct = host.transmit, False
    host.transmit = lambda peer, message: (sent := change(message)) and transmit(peer, sent)


def fall_idle(cluster):
    for client in cluster.clients:
        client.is_active = False
    assert cluster.world.run(60, until=lambda: not any(c.pending for c in cluster.clients))
    cluster.world.run(2)


@pytest.mark.parametrize("bound", [("SUSPENDED_VERTICES", 4), ("SUSPENDED_BYTES", 300)])
def test_a_restart_needs_no_peer_to_regain_vertices_that_once_had_to_wait(bound, monkeypatch):
    cluster = prepare(Scenario(horizon_rounds=16))
    faulty, correct, _ = cluster.hosts

    def withhold(message):
        if isinstance(message, Fetched):
            return replace(message, vertices=tuple(filter(withhold, message.vertices)))
        return None if isinstance(message, Vertex) and message.ref == (5, 0) else message

    filter_messages(faulty, withhold)
    assert cluster.world.run(60, until=lambda: correct.consensus.dag.top > 50)
    fall_idle(cluster)
    before = correct.node.progress, correct.consensus.dag.top
    monkeypatch.setattr(limits, *bound)
    correct.crash(cut_power=False)
    correct.start()
    assert (correct.node.progress, correct.consensus.dag.top) == before


def test_a_replica_without_a_log_signs_nothing_up_to_a_vertex_of_its_own_that_it_is_shown():
    cluster = prepare(Scenario())
    wiped, *peers = cluster.hosts
    cluster.world.run(2)
    statuses = [peer.consensus.status_for(0) for peer in peers]
    wiped.crash(cut_power=False)
    wiped.disk.replace_with({})
    wiped.start()
    for peer, status in zip(peers, statuses, strict=True):
        wiped.receive(peer, replace(status, top=0, top_mask=b"", anchor=0))
    wiped.node.step(cluster.world.now_s, 0)
    assert wiped.consensus.amnesia.signed >= max(status.yours.round for status in statuses) > 9


def test_a_peer_that_claims_a_round_it_cannot_show_is_named_and_holds_only_while_it_does():
    cluster = prepare(Scenario(replicas=5, rounds=10))
    liar, wiped, *_ = cluster.hosts
    cluster.world.run(1)
    lies = [2**62]
    filter_messages(
        liar, lambda sent: replace(sent, top=lies[0]) if lies and hasattr(sent, "top") else sent
    )
    wiped.crash(cut_power=False)
    wiped.disk.replace_with({})
    wiped.start()
    cluster.world.run(3)
    assert (
        f"the rounds that {cluster.genesis.members[0].name} reports" in wiped.node.unready_reason(4)
    )
    lies.clear()
    assert cluster.world.run(10, until=lambda: wiped.consensus.amnesia.finished)
    assert play(cluster).failure is None


@pytest.mark.parametrize("durable", [False, True])
def test_a_crash_just_after_installing_a_snapshot_leaves_no_claim_to_the_rounds_it_skipped(
    durable, monkeypatch
):
    cluster = prepare(Scenario(durable=durable, **SMALL))
    ahead, _, behind = cluster.hosts
    cluster.world.run(0.5)
    behind.crash(cut_power=False)
    assert cluster.world.run(
        300, until=lambda: ahead.node.checkpoints.checkpoint_status().floor > (0, 40)
    )

    def crash_instead(_):
        behind.crash_after_steps = 0
        behind._step_taken()

    with monkeypatch.context() as patch:
        patch.setattr(EpochManager, "snapshot_installed", crash_instead)
        behind.start()
        assert cluster.world.run(60, until=lambda: behind.node is None)
    behind.start()
    assert (
        behind.node.checkpoints.checkpoint_status().floor
        == (0, behind.consensus.dag.floor)
        > (0, 30)
    )
    assert play(cluster).failure is None


def test_the_second_member_of_two_starts_again_after_a_crash_just_past_a_snapshot():
    cluster = prepare(Scenario(replicas=2, **SMALL))
    host = cluster.hosts[1]
    assert cluster.world.run(60, until=lambda: host.node.checkpoint_position)
    host.crash(cut_power=False)
    for name in host.disk.names():
        if name.startswith("log-"):
            host.disk.remove(name)
    create_dag_store(cluster.genesis, cluster.identities[1], host.disk)
    host.start()
    assert host.node.progress.position == host.node.checkpoint_position
