"""Leaving protocol version 1, and meeting a version that this release does not know."""

import pytest

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.membership.config_change import ConfigChange
from fides_bft.sim import Scenario
from fides_bft.sim.oracle import Violation
from fides_bft.sim.simulation import play, prepare
from fides_bft.wire import version1
from fides_bft.wire.governance import Approve


def running(**options):
    cluster = prepare(Scenario(**{"protocol": 1, "rounds": 10} | options))
    cluster.world.run(1)
    return cluster


def approve(*hosts, approves=True):
    for host in hosts:
        host.node.upgrade.approve(approves)
        host.wake()


def upgrades(cluster, within_s=5):
    return cluster.world.run(within_s, until=lambda: cluster.oracle.latest.protocol == 2)


@pytest.mark.parametrize(
    "options", [{}, {"restart": "rejoin"}, {"replicas": 4, "trusted": "none"}], ids=str
)
def test_an_upgrade_waits_for_all_but_f_and_approvals_outlast_a_restart(options):
    cluster = running(**options)
    *first, last, _ = cluster.hosts
    approve(*first)
    first[0].crash(cut_power=True)
    first[0].start()
    assert not upgrades(cluster)
    approve(last)
    assert upgrades(cluster)
    assert play(cluster).failure is None


def test_a_withdrawn_approval_counts_for_nothing_and_was_never_signed():
    cluster = running()
    first, second, _ = cluster.hosts
    sent, transmit = [], first.transmit
    first.transmit = lambda peer, message: (sent.append(message), transmit(peer, message))
    approve(first)
    cluster.world.run(1)
    approve(first, approves=False)
    approve(second)
    assert not upgrades(cluster)
    votes = [message for message in sent if isinstance(message, version1.UpgradeVote)]
    assert votes and not any(vote.signature for vote in votes)


def test_no_vote_goes_to_a_peer_of_the_first_release_or_counts_from_one():
    cluster = running()
    first, rolled_back, _ = cluster.hosts
    approve(rolled_back)
    cluster.world.run(1)
    first.node.connected(rolled_back.key, versions.FIRST)
    approve(first)
    assert not upgrades(cluster)


@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize("checkpoint_bytes", [16 * limits.KIB, limits.CHECKPOINT_BYTES])
def test_a_member_that_ran_past_the_upgrade_rebuilds_its_state(
    durable, checkpoint_bytes, monkeypatch
):
    cluster = running(durable=durable, checkpoint_bytes=checkpoint_bytes)
    first, second, late = cluster.hosts
    # It is blind to the upgrade, as release 0.1.0 is, and another member keeps it company.
    for host in (second, late):
        host.is_correct = False
        governance = host.node._app_host.governance
        monkeypatch.setattr(governance, "decide", lambda *_: None)
    first.node.checkpoints.receive = lambda *_: None  # The two would outvote it.
    approve(first, second)
    assert cluster.world.run(5, until=lambda: first.node._app_host.governance.successor)
    closed = first.node.progress.position
    for client in cluster.clients:
        client.deliver = lambda *_: None  # Two such members are more than f.
    assert cluster.world.run(5, until=lambda: late.node.progress.position > closed + 9)
    assert (late.node.checkpoint_position > closed) == (checkpoint_bytes < limits.MIB)
    second.crash(cut_power=False)
    second.apps.blank()
    for name in second.disk.names():
        if name.startswith("snapshot-") and int(name.partition("-")[2]) >= closed:
            second.disk.remove(name)
    second.start()
    del first.node.checkpoints.receive
    for client in cluster.clients:
        del client.deliver
        for host in cluster.hosts:
            client.disconnect(host.index)
    assert cluster.world.run(10, until=lambda: late.node.progress.epoch == 1)
    second.is_correct = late.is_correct = True
    result = play(cluster)
    assert result.failure is None and result.marks["rebuilding the state"]


def test_a_replica_seconds_no_version_that_it_does_not_know_and_stops_at_one_by_name(monkeypatch):
    cluster = running(protocol=2)
    for host in cluster.hosts:
        host.address_governance(Approve(ConfigChange(protocol=3), cluster.genesis.policy))
    cluster.world.run(5)
    assert cluster.oracle.latest.number == 0
    monkeypatch.setattr(versions, "LATEST", 3)
    assert cluster.world.run(5, until=lambda: cluster.oracle.latest.protocol == 3)
    monkeypatch.undo()
    with pytest.raises(Violation, match=r"halted: the cluster runs protocol version 3.*upgrade it"):
        cluster.world.run(5)
