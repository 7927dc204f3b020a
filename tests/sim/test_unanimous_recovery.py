"""Once all members are correct and up, a cluster under `rejoin` resumes, whatever came before."""

import pytest

from fides_bft.enclave.calls import Evidence
from fides_bft.membership.card import Card
from fides_bft.replica.phase import Phase
from fides_bft.replica.reconfiguration.unanimous_recovery import RecoveryStatus, UnanimousRecovery
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import play, prepare


def running(seed=0, **options):
    cluster = prepare(Scenario(seed, restart="rejoin", rounds=8, **options))
    cluster.world.run(0.6 + cluster.world.random.random())
    return cluster


def restart_enclaves(*hosts):
    for host in hosts:
        host.enclave.stop()
        host.enclave.start()
        host.wake()


def restart_replica(host):
    host.enclave_outlives = lambda: True
    host.crash(cut_power=True)
    host.start()


def state_of(host):
    epoch_change = host.node and host.node._epoch_manager.epoch_change
    return epoch_change and epoch_change.recovery_driver.recovery.state


def resumes(cluster, within_s=60):
    return cluster.world.run(within_s, until=lambda: cluster.oracle.latest.number)


def test_a_replica_goes_through_the_phases_of_the_specification():
    cluster, seen = running(), []
    host, change = cluster.hosts[1], cluster.hosts[1].node._epoch_manager._change_phase
    host.node._epoch_manager._change_phase = lambda phase: (seen.append(phase), change(phase))
    restart_enclaves(*cluster.hosts)
    assert cluster.world.run(
        5, until=lambda: host.node.progress.epoch and not host.node.unready_reason(0)
    )
    closing = [Phase.RECOVERING, Phase.CLOSING, Phase.DRAINING, Phase.CATCHING_UP]
    assert seen == [*closing, Phase.ACTIVE]


def test_an_enclave_that_the_policy_refuses_counts_as_lost():
    cluster = running()
    _, admitted, refused = cluster.hosts
    refused.enclave.evidence = lambda _: Evidence("sgx", b"of another build")
    restart_enclaves(admitted, refused)
    assert resumes(cluster)
    assert [host.has_enclave_of(cluster.oracle.latest) for host in cluster.hosts] == [
        True,
        True,
        False,
    ]


def test_no_epoch_is_opened_that_would_have_no_quorum_either():
    cluster = running()
    for host in cluster.hosts[1:]:
        host.enclave.evidence = lambda _: Evidence("sgx", b"of another build")
    restart_enclaves(*cluster.hosts)
    assert not resumes(cluster)
    assert {state_of(host).attempt for host in cluster.hosts} == {1}


def test_another_member_deals_if_the_first_ones_enclave_dies():
    cluster = running()
    dealer, _, late = cluster.hosts
    late.crash(cut_power=True)
    restart_enclaves(*cluster.hosts[:2])
    cluster.world.run(1)
    dealer.enclave.is_dead = True
    dealer.enclave.stop()
    late.start()
    assert resumes(cluster)
    assert play(cluster).failure is None


def test_a_card_that_one_member_has_forgotten_is_left_out():
    cluster = running()
    forgetful, _, late = cluster.hosts
    cluster.network.schedules["late"] = lambda sender, _, message: (
        (3.0 * (sender == late.index and isinstance(message, RecoveryStatus)))
        * (not forgetful.enclave.is_dead)
    )
    restart_enclaves(*cluster.hosts)
    cluster.world.run(1)
    forgetful.enclave.is_dead = True  # So it can neither show that card again, nor lead.
    forgetful.enclave.stop()
    restart_replica(forgetful)
    assert resumes(cluster)
    assert play(cluster).failure is None


def tamper(cluster, ready):
    """Restart replicas and enclaves, and cut links, at about the pace of the messages."""
    world, random = cluster.world, cluster.world.random
    links = [(a, b) for a in range(len(cluster.hosts)) for b in range(len(cluster.hosts))]
    for _ in range(int(ready / 0.1)):
        world.run(random.uniform(0, 0.2))
        if world.chance(0.25):
            random.choice((restart_replica, restart_enclaves))(random.choice(cluster.hosts))
        cluster.network.cut = {link for link in links if world.chance(0.25)}
    cluster.network.heal()


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(s, marks=pytest.mark.long) for s in range(3, 40))]
)
def test_no_restarts_or_losses_on_the_way_leave_it_stuck(seed):
    cluster = running(seed, network="jitter", evidence_delays=(0, 5, 20)[seed % 3])
    restart_enclaves(*cluster.hosts)
    tamper(cluster, 5)
    assert cluster.world.run(
        60, until=lambda: all(host.has_enclave_of(cluster.oracle.latest) for host in cluster.hosts)
    )
    assert play(cluster).failure is None


@pytest.mark.parametrize("knows_it_forgot", [True, False])
def test_a_blank_stand_in_commits_nothing_past_where_the_others_are_locked(
    knows_it_forgot, monkeypatch
):
    if not knows_it_forgot:
        monkeypatch.setattr(UnanimousRecovery, "forget", lambda _: None)

    cluster = running()
    first, _, lost = cluster.hosts
    cluster.oracle.fragile = {lost.index}

    def are_in_step():
        return len({(h.node.progress.position, h.consensus.dag.top) for h in cluster.hosts}) == 1

    assert cluster.world.run(5, until=are_in_step)
    for host in cluster.hosts:  # Each keeps its last vertex, and any two would make a commit.
        host.consensus.receive = lambda *_: None
    transmit = lost.transmit
    lost.transmit = lambda peer, sent: (
        isinstance(sent, Card | RecoveryStatus) and transmit(peer, sent)
    )
    lost.node.epoch_store.learn = lambda _: None
    restart_enclaves(*cluster.hosts)
    assert cluster.world.run(5, until=lambda: state_of(first).lock)
    lost.crash(cut_power=True)
    lost.disk.replace_with({})
    lost.apps.blank()
    lost.transmit = transmit
    cluster.network.schedules[object] = lambda _, __, sent: 2.0 * isinstance(sent, RecoveryStatus)
    lost.start()
    assert resumes(cluster, 20) == knows_it_forgot
    assert knows_it_forgot or lost.node.progress.position > first.node.progress.position
