"""Once all members are correct and up, a cluster under `rejoin` resumes, whatever came before."""

import pytest

from fides_bft.enclave.calls import Evidence
from fides_bft.membership.card import Card
from fides_bft.replica.phase import Phase
from fides_bft.replica.reconfiguration.unanimous_recovery import Resumption, ResumptionStatus
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import play, prepare


def running(seed=0, **options):
    stage = prepare(Scenario(seed, restart="rejoin", rounds=8, **options))
    stage.world.run(0.6 + stage.world.random.random())
    return stage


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
    succession = host.node and host.node._terms.succession
    return succession and succession.resumer.resumption.state


def resumes(stage, within_s=60):
    return stage.world.run(within_s, until=lambda: stage.oracle.latest.number)


def test_a_replica_goes_through_the_phases_of_the_specification():
    stage, seen = running(), []
    host, change = stage.hosts[1], stage.hosts[1].node._terms._change_phase
    host.node._terms._change_phase = lambda phase: (seen.append(phase), change(phase))
    restart_enclaves(*stage.hosts)
    assert stage.world.run(5, until=lambda: host.node.progress.epoch and not host.node.trouble(0))
    closing = [Phase.RESUMING, Phase.CLOSING, Phase.DRAINING, Phase.CATCHING_UP]
    assert seen == [*closing, Phase.ACTIVE]


def test_an_enclave_that_the_policy_refuses_counts_as_lost():
    stage = running()
    _, admitted, refused = stage.hosts
    refused.enclave.evidence = lambda _: Evidence("sgx", b"of another build")
    restart_enclaves(admitted, refused)
    assert resumes(stage)
    assert [host.has_enclave_of(stage.oracle.latest) for host in stage.hosts] == [True, True, False]


def test_no_epoch_is_opened_that_would_have_no_quorum_either():
    stage = running()
    for host in stage.hosts[1:]:
        host.enclave.evidence = lambda _: Evidence("sgx", b"of another build")
    restart_enclaves(*stage.hosts)
    assert not resumes(stage)
    assert {state_of(host).attempt for host in stage.hosts} == {1}


def test_another_member_deals_if_the_first_ones_enclave_dies():
    stage = running()
    dealer, _, late = stage.hosts
    late.crash(cut_power=True)
    restart_enclaves(*stage.hosts[:2])
    stage.world.run(1)
    dealer.enclave.is_dead = True
    dealer.enclave.stop()
    late.start()
    assert resumes(stage)
    assert play(stage).failure is None


def test_a_card_that_one_member_has_forgotten_is_left_out():
    stage = running()
    forgetful, _, late = stage.hosts
    stage.network.schedules["late"] = lambda sender, _, message: (
        (3.0 * (sender == late.index and isinstance(message, ResumptionStatus)))
        * (not forgetful.enclave.is_dead)
    )
    restart_enclaves(*stage.hosts)
    stage.world.run(1)
    forgetful.enclave.is_dead = True  # So it can neither show that card again, nor lead.
    forgetful.enclave.stop()
    restart_replica(forgetful)
    assert resumes(stage)
    assert play(stage).failure is None


def meddle(stage, seconds):
    """Restart replicas and enclaves, and cut links, at about the pace of the messages."""
    world, random = stage.world, stage.world.random
    links = [(a, b) for a in range(len(stage.hosts)) for b in range(len(stage.hosts))]
    for _ in range(int(seconds / 0.1)):
        world.run(random.uniform(0, 0.2))
        if world.chance(0.25):
            random.choice((restart_replica, restart_enclaves))(random.choice(stage.hosts))
        stage.network.cut = {link for link in links if world.chance(0.25)}
    stage.network.heal()


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(s, marks=pytest.mark.long) for s in range(3, 40))]
)
def test_no_restarts_or_losses_on_the_way_leave_it_stuck(seed):
    stage = running(seed, network="jitter", evidence_delays=(0, 5, 20)[seed % 3])
    restart_enclaves(*stage.hosts)
    meddle(stage, 5)
    assert stage.world.run(
        60, until=lambda: all(host.has_enclave_of(stage.oracle.latest) for host in stage.hosts)
    )
    assert play(stage).failure is None


@pytest.mark.parametrize("knows_it_forgot", [True, False])
def test_a_blank_stand_in_commits_nothing_past_where_the_others_are_locked(
    knows_it_forgot, monkeypatch
):
    if not knows_it_forgot:
        monkeypatch.setattr(Resumption, "forget", lambda _: None)

    stage = running()
    first, _, lost = stage.hosts
    stage.oracle.fragile = {lost.index}
    for host in stage.hosts:  # Each keeps its last vertex, and any two would make a commit.
        host.consensus.receive = lambda *_: None
    transmit = lost.transmit
    lost.transmit = lambda peer, sent: (
        isinstance(sent, Card | ResumptionStatus) and transmit(peer, sent)
    )
    lost.node.annals.learn = lambda _: None
    restart_enclaves(*stage.hosts)
    assert stage.world.run(5, until=lambda: state_of(first).lock)
    lost.crash(cut_power=True)
    lost.disk.replace_with({})
    lost.apps.blank()
    lost.transmit = transmit
    stage.network.schedules[object] = lambda _, __, sent: 2.0 * isinstance(sent, ResumptionStatus)
    lost.start()
    assert resumes(stage, 20) == knows_it_forgot
    assert knows_it_forgot or lost.node.progress.position > first.node.progress.position
