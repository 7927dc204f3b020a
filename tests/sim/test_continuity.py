"""A replica that comes back without its data, and with a `cluster.toml` of any age."""

import pytest

from fides_bft.base import crypto
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim import Scenario
from fides_bft.sim.failures import Violation
from fides_bft.sim.host import Host
from fides_bft.sim.simulation import play, prepare
from fides_bft.storage.wal import epochs_logged
from fides_bft.wire.governance import Approve


def enact(cluster, change, *approvers):
    goal = cluster.oracle.latest.number + 1
    cluster.oracle.approved(change)
    for host in approvers:
        host.address_governance(Approve(change, cluster.genesis.policy))
    assert cluster.world.run(20, until=lambda: cluster.oracle.latest.number == goal)
    cluster.world.run(1)


def add_client(cluster, *approvers):
    name = f"guest-{cluster.oracle.latest.number}"
    enact(
        cluster,
        ConfigChange(add_clients=(ListedClient(name, crypto.digest(name), "read"),)),
        *approvers,
    )


def wipe(host, trusted_epoch):
    host.crash(cut_power=True)
    host.disk.replace_with({})
    host.apps.blank()
    host.trusted_epoch = trusted_epoch
    host.start()


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_founder_with_its_first_cluster_toml_signs_no_round_again(protocol, restarts):
    cluster = prepare(Scenario(protocol=protocol, rounds=8))
    witness, wiped, _ = cluster.hosts
    cluster.world.run(1)
    add_client(cluster, witness, wiped)
    cluster.network.cut = {(0, 2), (2, 0), (1, 2), (2, 1)}
    cluster.world.run(2)
    cluster.network.cut = {(0, 1), (1, 0), (0, 2), (2, 0)}
    wipe(wiped, cluster.genesis)
    if restarts:
        cluster.world.run(0.01)
        wiped.crash(cut_power=True)
        wiped.start()
    cluster.world.run(10)  # The oracle objects to any twin.
    assert "needs to hear from replica-0" in wiped.node.unready_reason(cluster.world.now_s)
    cluster.network.heal()
    assert play(cluster).failure is None


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize("is_restored", [False, True])
def test_a_newcomer_needs_every_peer_only_if_its_data_is_gone(is_restored, protocol):
    cluster = prepare(Scenario(rounds=8, protocol=protocol))
    cluster.world.run(1)
    member = cluster.add_machine()
    cluster.hosts.append(newcomer := Host(cluster, 3, cluster.genesis))
    enact(cluster, ConfigChange((), (member,), ((member.name, "sim:1"),)), *cluster.hosts[:2])
    cluster.hosts[0].crash(cut_power=False)
    wipe(newcomer, cluster.genesis) if is_restored else newcomer.start()
    cluster.world.run(10)
    assert newcomer.consensus.amnesia.finished != is_restored


def test_once_it_has_recovered_it_enters_later_epochs_like_any_other():
    cluster = prepare(Scenario(rounds=8))
    absent, wiped, other = cluster.hosts
    cluster.world.run(1)
    wipe(wiped, cluster.genesis)
    cluster.world.run(5)
    wiped.crash(cut_power=True)
    wiped.start()
    cluster.world.run(2)
    absent.crash(cut_power=False)
    add_client(cluster, wiped, other)
    assert play(cluster).failure is None


def test_replaying_an_epoch_whose_log_it_once_lost_does_not_count_as_another_loss():
    cluster = prepare(Scenario(rounds=8))
    first, wiped, absent = cluster.hosts
    cluster.world.run(1)
    add_client(cluster, first, wiped)
    wipe(wiped, cluster.oracle.latest)
    cluster.world.run(5)
    wiped.crash(cut_power=False)
    add_client(cluster, first, absent)
    absent.crash(cut_power=False)
    wiped.start()
    assert play(cluster).failure is None


def test_nor_does_a_crash_as_it_drops_its_log_for_a_snapshot_of_a_later_epoch():
    cluster = prepare(Scenario(rounds=8, horizon_rounds=8, checkpoint_bytes=16_384))
    first, behind, absent = cluster.hosts
    cluster.world.run(1)
    behind.crash(cut_power=False)
    add_client(cluster, first, absent)
    assert cluster.world.run(
        60, until=lambda: first.node.checkpoints.checkpoint_status().floor > (1, 0)
    )

    def crash_once_it_is_gone(host):
        if 0 not in epochs_logged(host.disk):
            host.on_step, host.crash_after_steps, host.crash_cuts_power = None, 0, False

    behind.start()
    behind.on_step = crash_once_it_is_gone
    assert cluster.world.run(20, until=lambda: behind.node is None)
    absent.crash(cut_power=False)
    behind.start()
    assert play(cluster).failure is None


def test_a_sole_member_without_its_data_stops_however_old_its_cluster_toml():
    cluster = prepare(Scenario())
    sole, *others = cluster.hosts
    cluster.world.run(1)
    enact(cluster, ConfigChange(tuple(host.key for host in others)), sole, others[0])
    with pytest.raises(Violation, match="a cluster of 1 cannot repair"):
        wipe(sole, cluster.genesis)
        cluster.world.run(10)
