"""No change happens without a quorum that wants it now. Version 1 is the control: there it can."""

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim import Scenario
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.simulation import prepare
from fides_bft.wire.governance import NO_CHANGE, Approve, Withdraw, replacing

both_versions = pytest.mark.parametrize(("protocol", "is_abused"), [(1, True), (2, False)])

GUEST = ListedClient("guest", crypto.digest("guest"), "admin")
ADD, REMOVE = Change(add_clients=(GUEST,)), Change((GUEST.key,))


def quiet(protocol, **options):
    stage = prepare(Scenario(hostile=1, protocol=protocol, **options))
    for client in stage.clients:
        client.is_active = False
    stage.oracle.approved(ADD)
    stage.world.run(1)
    return stage


def say(stage, command, *hosts):
    for host in hosts:
        host.address_council(command)
    stage.world.run(3)


def approval(stage, change):
    return Approve(change, stage.genesis.policy)


@both_versions
@pytest.mark.parametrize("meanwhile", ["withdrawn", "voided", "added and removed"])
def test_an_approval_that_was_held_back_is_void(protocol, is_abused, meanwhile):
    stage = quiet(protocol)
    hostile, first, second = stage.hosts
    held = first.council_request(approval(stage, ADD))
    say(stage, Withdraw(NO_CHANGE), second)  # So that what it signs next is another request.
    if meanwhile == "voided":
        say(stage, Withdraw(NO_CHANGE), first)
    elif meanwhile == "withdrawn":
        say(stage, approval(stage, ADD), first)
        say(stage, Withdraw(ADD.id), first)
    else:
        say(stage, approval(stage, ADD), first, second)
        say(stage, approval(stage, REMOVE), first, second)
        assert stage.oracle.latest.number == 2
    hostile.submit(held, print)
    say(stage, approval(stage, ADD), hostile)
    assert (GUEST.key in stage.oracle.latest.parties) == is_abused


@both_versions
def test_a_replicas_approval_of_a_readmission_ends_with_its_epoch(protocol, is_abused):
    stage = quiet(protocol, restart="rejoin")
    hostile, correct, member = stage.hosts
    identity = SimEnclave(stage.world, stage.identities[2], stage.charter).identity
    keys = {"enclave_key": identity.signing_key, "box_key": identity.box_key, "boxes": b""}
    gone = Change.readmitting(replace(stage.genesis.member(member.key), **keys))
    held = correct.council_request(approval(stage, gone))
    say(stage, approval(stage, ADD), hostile, correct)
    hostile.submit(held, print)
    say(stage, approval(stage, gone), hostile)
    listed = [identity.signing_key in e.committee.enclave_keys for e in stage.oracle.epochs]
    assert any(listed) == is_abused


@both_versions
@pytest.mark.parametrize("has_new_enclave", [True, False])
def test_a_late_approval_of_a_replacement_cannot_undo_the_next(
    protocol, is_abused, has_new_enclave
):
    stage = quiet(protocol)
    hostile, correct, moving = stage.hosts

    def drafted(change):
        return approval(stage, replacing(change, stage.oracle.latest))

    def move(address):
        moving.crash(cut_power=False)
        if has_new_enclave:
            moving.enclave = SimEnclave(stage.world, stage.identities[2], stage.charter)
        moving.start()
        identity = moving.enclave.identity
        keys = {"enclave_key": identity.signing_key, "box_key": identity.box_key, "boxes": b""}
        member = replace(stage.genesis.member(moving.key), **keys)
        change = Change((moving.key,), (member,), ((member.name, address),))
        say(stage, drafted(change), hostile, correct)
        return change

    late = drafted(move("old:1"))
    say(stage, late, moving)
    move("new:1")
    say(stage, late, hostile)
    assert stage.oracle.latest.opening.addresses[0][1] == ("old:1" if is_abused else "new:1")


def test_a_member_gets_no_more_readmissions_by_showing_each_card_to_one_peer():
    stage = quiet(2, restart="rejoin")
    hostile, *peers = stage.hosts
    owner, seconds = stage.identities[0], 90
    hostile.crash(cut_power=False)
    enclaves = [SimEnclave(stage.world, owner, stage.charter) for _ in peers]
    while stage.world.now_s < seconds:
        epoch = stage.oracle.latest
        peer, enclave = peers[epoch.number % 2], enclaves[epoch.number % 2]
        card = Card("replica-0", "", epoch.digest, enclave.identity, enclave.evidence(epoch.digest))
        card = card.signed_by(owner, stage.charter)
        peer.receive(hostile, card)
        hostile.node = peer.node  # To read its next number.
        change = Change.readmitting(card.vet(epoch.policy, epoch.charter, 0))
        request, hostile.node = hostile.council_request(approval(stage, change)), None
        peer.submit(request, lambda *_: None)
        stage.world.run(2, until=lambda e=epoch: all(p.anchor.number > e.number for p in peers))
    extra = stage.oracle.latest.number - limits.READMISSIONS
    assert 0 <= extra <= seconds // limits.READMISSION_S + 1


def test_a_stalled_replica_does_not_keep_queueing_its_approval():
    stage = quiet(2, restart="rejoin")
    absent, stalled, restarted = stage.hosts
    absent.crash(cut_power=False)
    restarted.enclave.stop()
    restarted.enclave.start()
    restarted.wake()
    stage.world.run(5)
    queued_bytes = stalled.node.backlog_bytes
    stage.world.run(20)
    assert stalled.node.backlog_bytes == queued_bytes > 0
