"""A replica that comes back without its data, and with a `cluster.toml` of any age."""

import pytest

from fides_bft.base import crypto
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim import Scenario
from fides_bft.sim.failures import Violation
from fides_bft.sim.host import Host
from fides_bft.sim.simulation import play, prepare
from fides_bft.storage.wal import epochs_logged
from fides_bft.wire.governance import Approve


def enact(stage, change, *approvers):
    goal = stage.oracle.latest.number + 1
    stage.oracle.approved(change)
    for host in approvers:
        host.address_council(Approve(change, stage.genesis.policy))
    assert stage.world.run(20, until=lambda: stage.oracle.latest.number == goal)
    stage.world.run(1)


def add_client(stage, *approvers):
    name = f"guest-{stage.oracle.latest.number}"
    enact(stage, Change(add_clients=(ListedClient(name, crypto.digest(name), "read"),)), *approvers)


def wipe(host, anchor):
    host.crash(cut_power=True)
    host.disk.replace_with({})
    host.apps.blank()
    host.anchor = anchor
    host.start()


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_founder_with_its_first_cluster_toml_signs_no_round_again(protocol, restarts):
    stage = prepare(Scenario(protocol=protocol, rounds=8))
    witness, wiped, _ = stage.hosts
    stage.world.run(1)
    add_client(stage, witness, wiped)
    stage.network.cut = {(0, 2), (2, 0), (1, 2), (2, 1)}
    stage.world.run(2)
    stage.network.cut = {(0, 1), (1, 0), (0, 2), (2, 0)}
    wipe(wiped, stage.genesis)
    if restarts:
        stage.world.run(0.01)
        wiped.crash(cut_power=True)
        wiped.start()
    stage.world.run(10)  # The oracle objects to any twin.
    assert "needs to hear from replica-0" in wiped.node.trouble(stage.world.now_s)
    stage.network.heal()
    assert play(stage).failure is None


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize("is_restored", [False, True])
def test_a_newcomer_needs_every_peer_only_if_its_data_is_gone(is_restored, protocol):
    stage = prepare(Scenario(rounds=8, protocol=protocol))
    stage.world.run(1)
    member = stage.add_machine()
    stage.hosts.append(newcomer := Host(stage, 3, stage.genesis))
    enact(stage, Change((), (member,), ((member.name, "sim:1"),)), *stage.hosts[:2])
    stage.hosts[0].crash(cut_power=False)
    wipe(newcomer, stage.genesis) if is_restored else newcomer.start()
    stage.world.run(10)
    assert newcomer.consensus.roll_call.finished != is_restored


def test_once_it_has_recovered_it_enters_later_epochs_like_any_other():
    stage = prepare(Scenario(rounds=8))
    absent, wiped, other = stage.hosts
    stage.world.run(1)
    wipe(wiped, stage.genesis)
    stage.world.run(5)
    wiped.crash(cut_power=True)
    wiped.start()
    stage.world.run(2)
    absent.crash(cut_power=False)
    add_client(stage, wiped, other)
    assert play(stage).failure is None


def test_replaying_an_epoch_whose_log_it_once_lost_does_not_count_as_another_loss():
    stage = prepare(Scenario(rounds=8))
    first, wiped, absent = stage.hosts
    stage.world.run(1)
    add_client(stage, first, wiped)
    wipe(wiped, stage.oracle.latest)
    stage.world.run(5)
    wiped.crash(cut_power=False)
    add_client(stage, first, absent)
    absent.crash(cut_power=False)
    wiped.start()
    assert play(stage).failure is None


def test_nor_does_a_crash_as_it_drops_its_log_for_a_snapshot_of_a_later_epoch():
    stage = prepare(Scenario(rounds=8, horizon_rounds=8, checkpoint_bytes=16_384))
    first, behind, absent = stage.hosts
    stage.world.run(1)
    behind.crash(cut_power=False)
    add_client(stage, first, absent)
    assert stage.world.run(60, until=lambda: first.node.checkpoints.holdings().floor > (1, 0))

    def crash_once_it_is_gone(host):
        if 0 not in epochs_logged(host.disk):
            host.on_step, host.crash_after_steps, host.crash_cuts_power = None, 0, False

    behind.start()
    behind.on_step = crash_once_it_is_gone
    assert stage.world.run(20, until=lambda: behind.node is None)
    absent.crash(cut_power=False)
    behind.start()
    assert play(stage).failure is None


def test_a_sole_member_without_its_data_stops_however_old_its_cluster_toml():
    stage = prepare(Scenario())
    sole, *others = stage.hosts
    stage.world.run(1)
    enact(stage, Change(tuple(host.key for host in others)), sole, others[0])
    with pytest.raises(Violation, match="a cluster of 1 cannot repair"):
        wipe(sole, stage.genesis)
        stage.world.run(10)
