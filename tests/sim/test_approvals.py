"""No change happens without a quorum that wants it now. Version 1 is the control: there it can."""

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim import Scenario
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.simulation import prepare
from fides_bft.wire.governance import NO_CHANGE, Approve, Withdraw, replacing

both_versions = pytest.mark.parametrize(("protocol", "is_abused"), [(1, True), (2, False)])

GUEST = ListedClient("guest", crypto.digest("guest"), "admin")
ADD, REMOVE = ConfigChange(add_clients=(GUEST,)), ConfigChange((GUEST.key,))


def quiet(protocol, **options):
    cluster = prepare(Scenario(hostile=1, protocol=protocol, **options))
    for client in cluster.clients:
        client.is_active = False
    cluster.oracle.approved(ADD)
    cluster.world.run(1)
    return cluster


def say(cluster, command, *hosts):
    for host in hosts:
        host.address_governance(command)
    cluster.world.run(3)


def approval(cluster, change):
    return Approve(change, cluster.genesis.policy)


@both_versions
@pytest.mark.parametrize("meanwhile", ["withdrawn", "voided", "added and removed"])
def test_an_approval_that_was_held_back_is_void(protocol, is_abused, meanwhile):
    cluster = quiet(protocol)
    hostile, first, second = cluster.hosts
    held = first.governance_request(approval(cluster, ADD))
    say(cluster, Withdraw(NO_CHANGE), second)  # So that what it signs next is another request.
    if meanwhile == "voided":
        say(cluster, Withdraw(NO_CHANGE), first)
    elif meanwhile == "withdrawn":
        say(cluster, approval(cluster, ADD), first)
        say(cluster, Withdraw(ADD.id), first)
    else:
        say(cluster, approval(cluster, ADD), first, second)
        say(cluster, approval(cluster, REMOVE), first, second)
        assert cluster.oracle.latest.number == 2
    hostile.submit(held, print)
    say(cluster, approval(cluster, ADD), hostile)
    assert (GUEST.key in cluster.oracle.latest.parties) == is_abused


@both_versions
def test_a_replicas_approval_of_a_readmission_ends_with_its_epoch(protocol, is_abused):
    cluster = quiet(protocol, restart="rejoin")
    hostile, correct, member = cluster.hosts
    identity = SimEnclave(cluster.world, cluster.identities[2], cluster.charter).identity
    keys = {"enclave_key": identity.signing_key, "box_key": identity.box_key, "boxes": b""}
    gone = ConfigChange.readmitting(replace(cluster.genesis.member(member.key), **keys))
    held = correct.governance_request(approval(cluster, gone))
    say(cluster, approval(cluster, ADD), hostile, correct)
    hostile.submit(held, print)
    say(cluster, approval(cluster, gone), hostile)
    listed = [identity.signing_key in e.committee.enclave_keys for e in cluster.oracle.epochs]
    assert any(listed) == is_abused


@both_versions
@pytest.mark.parametrize("has_new_enclave", [True, False])
def test_a_late_approval_of_a_replacement_cannot_undo_the_next(
    protocol, is_abused, has_new_enclave
):
    cluster = quiet(protocol)
    hostile, correct, moving = cluster.hosts

    def drafted(change):
        return approval(cluster, replacing(change, cluster.oracle.latest))

    def move(address):
        moving.crash(cut_power=False)
        if has_new_enclave:
            moving.enclave = SimEnclave(cluster.world, cluster.identities[2], cluster.charter)
        moving.start()
        identity = moving.enclave.identity
        keys = {"enclave_key": identity.signing_key, "box_key": identity.box_key, "boxes": b""}
        member = replace(cluster.genesis.member(moving.key), **keys)
        change = ConfigChange((moving.key,), (member,), ((member.name, address),))
        say(cluster, drafted(change), hostile, correct)
        return change

    late = drafted(move("old:1"))
    say(cluster, late, moving)
    move("new:1")
    say(cluster, late, hostile)
    assert cluster.oracle.latest.opening.addresses[0][1] == ("old:1" if is_abused else "new:1")


def test_a_member_gets_no_more_readmissions_by_showing_each_card_to_one_peer():
    cluster = quiet(2, restart="rejoin")
    hostile, *peers = cluster.hosts
    owner, ready = cluster.identities[0], 90
    hostile.crash(cut_power=False)
    enclaves = [SimEnclave(cluster.world, owner, cluster.charter) for _ in peers]
    while cluster.world.now_s < ready:
        epoch = cluster.oracle.latest
        peer, enclave = peers[epoch.number % 2], enclaves[epoch.number % 2]
        card = Card("replica-0", "", epoch.digest, enclave.identity, enclave.evidence(epoch.digest))
        card = card.signed_by(owner, cluster.charter)
        peer.receive(hostile, card)
        hostile.node = peer.node  # To read its next number.
        change = ConfigChange.readmitting(card.verify(epoch.policy, epoch.charter, 0))
        request, hostile.node = hostile.governance_request(approval(cluster, change)), None
        peer.submit(request, lambda *_: None)
        cluster.world.run(
            2, until=lambda e=epoch: all(p.trusted_epoch.number > e.number for p in peers)
        )
    extra = cluster.oracle.latest.number - limits.READMISSIONS
    assert 0 <= extra <= ready // limits.READMISSION_S + 1


def test_a_stalled_replica_does_not_keep_queueing_its_approval():
    cluster = quiet(2, restart="rejoin")
    absent, stalled, restarted = cluster.hosts
    absent.crash(cut_power=False)
    restarted.enclave.stop()
    restarted.enclave.start()
    restarted.wake()
    cluster.world.run(5)
    queued_bytes = stalled.node.mempool_bytes
    cluster.world.run(20)
    assert stalled.node.mempool_bytes == queued_bytes > 0
