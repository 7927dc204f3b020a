"""Changing an epoch through its log, and the chain that the changes make."""

from functools import reduce
from itertools import count

import pytest
from msgspec.structs import replace

from fides_bft import Rejected, limits
from fides_bft.attest.policy import Build, Policy
from fides_bft.base import codec
from fides_bft.enclave.calls import Deal, Dealing
from fides_bft.errors import ProtocolError
from fides_bft.membership import threshold
from fides_bft.membership.chain import Chain, Handover, endorsement
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import ListedClient
from fides_bft.membership.seeding import Contribution
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.reconfiguration.governance import Council
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.stage import found
from fides_bft.wire.governance import AGENDA, Approve, Second, Show, Withdraw

OLD, NEW = Build("sgx", "0" * 64), Build("sgx", "1" * 64)


def visitor(number=0):
    return Change(add_clients=(ListedClient(f"visitor-{number}", b"%32d" % number, "read"),))


class Hall:
    """A council whose members, by number, say what a test tells them to."""

    def __init__(self, replicas=3, trusted=None):
        self.stage = found(Scenario(replicas=replicas, trusted=trusted))
        self.epoch, self.council = self.stage.genesis, Council({})
        self.handovers, self._positions = [Handover(self.epoch)], count(1)

    def key(self, member):
        return self.stage.identities[member].key

    def adding(self, how_many=1, instead_of=()):
        members = tuple(self.stage.add_machine() for _ in range(how_many))
        addresses = tuple((member.name, "host:1") for member in members)
        return Change(tuple(map(self.key, instead_of)), members, addresses)

    def say(self, member, command):
        if isinstance(command, Approve | Withdraw | Second):
            command = self.council.sequenced(self.epoch, self.key(member), command)
        answer = self.council.handle(self.epoch, self.key(member), codec.encode(command))
        self.council.decide(self.epoch, Progress(next(self._positions)))
        self.council = Council(self.council.notes())  # As after a restart.
        return answer

    def approve(self, change, *members):
        for member in members:
            self.say(member, Approve(change, self.epoch.policy))

    def second(self, change, *members):
        for member in members:
            self.say(member, Second(self.epoch.number, change.id, self.seed(change, member)))

    def seed(self, change, member, alter=lambda deal: deal):
        enclave = self.stage.enclaves[member]
        return change.seeding(self.epoch).make(
            self.stage.identities[member], lambda deal: enclave.ask(alter(deal), Dealing)
        )

    def signed(self, epoch, *members):
        statement = endorsement(epoch.digest)
        signatures = {self.key(m): self.stage.identities[m].sign(statement) for m in members}
        return Handover(epoch, *self.epoch.tally(signatures))

    def enact(self, change, approvers=(0, 1), seconders=(0, 1)):
        self.approve(change, *approvers)
        self.second(change, *seconders)
        old, new = self.epoch, self.council.successor
        self.handovers.append(self.signed(new, *approvers))
        self.epoch = new
        self.council.carry_over(old, new)
        return [member.name[-1] for member in new.members]

    def pending(self):
        return [(m.change, len(m.approvals)) for m in AGENDA.decode(self.say(0, Show())).motions]


def test_one_member_changes_nothing_however_often_it_speaks():
    hall, change = Hall(), visitor()
    hall.approve(change, 0, 0, 0)
    with pytest.raises(Rejected, match="no such change to second"):
        hall.second(change, 0)
    assert hall.pending() == [(change, 1)] and hall.council.successor is None


def test_two_members_need_each_other():
    hall, change = Hall(2), visitor()
    hall.approve(change, 0)
    assert not hall.council.motions[change.id].is_approved(hall.epoch)


def test_a_client_may_look_but_not_approve():
    hall, client = Hall(), Hall().stage.client_keys[0].key
    assert AGENDA.decode(hall.council.handle(hall.epoch, client, codec.encode(Show()))).epoch == 0
    with pytest.raises(Rejected, match="only a member"):
        approval = hall.council.sequenced(hall.epoch, client, Approve(visitor(), hall.epoch.policy))
        hall.council.handle(hall.epoch, client, codec.encode(approval))


def test_a_change_waits_until_those_who_stay_make_the_new_quorum():
    hall = Hall()
    change = hall.adding(2)
    hall.approve(change, 0, 1)
    hall.second(change, 0, 1, 1)
    assert hall.council.successor is None
    hall.second(change, 2)
    assert len(hall.council.successor.members) == 5


def test_a_replacement_needs_nothing_of_the_member_that_it_replaces():
    hall = Hall()
    change = hall.adding(instead_of=[1])
    hall.approve(change, 0, 2)
    with pytest.raises(Rejected, match="no such change to second"):
        hall.second(change, 1)
    assert hall.enact(change, (0, 2), (0, 2)) == ["0", "2", "3"]


def test_the_seed_must_be_dealt_by_the_members_own_enclave_for_the_new_list():
    hall, change = Hall(), visitor()
    hall.approve(change, 0, 1)
    spy = hall.stage.add_machine().box_key
    spied = hall.seed(change, 0, lambda deal: Deal(deal.purpose, (*deal.box_keys[:2], spy)))
    for member, dealing in enumerate((spied, hall.seed(change, 0), Contribution())):
        with pytest.raises(Rejected, match="not dealt by"):
            hall.say(member, Second(0, change.id, dealing))


def test_a_member_gets_one_try_at_seconding_and_a_late_one_does_not_use_it_up():
    hall, change = Hall(), visitor()
    hall.approve(change, 0, 1)
    for member, epoch in ((0, 0), (1, 7)):
        with pytest.raises(Rejected):
            hall.say(member, Second(epoch, change.id, Contribution()))
    hall.second(change, 1)
    with pytest.raises(Rejected, match="no such change to second"):
        hall.second(change, 0)


def test_changes_that_do_not_fit_are_refused_with_the_reason():
    hall = Hall()
    first, newcomer = hall.epoch.members[0], hall.adding()
    (member,) = newcomer.add
    for change, reason in [
        (Change(), "changes nothing"),
        (Change((bytes(32),)), "not listed"),
        (Change(tuple(hall.epoch.seats)), "leaves no member"),
        (replace(newcomer, remove=tuple(hall.epoch.seats)), "lose the quorum"),
        (replace(newcomer, addresses=()), "one address"),
        (replace(newcomer, addresses=((member.name, "nowhere"),)), "no address"),
        (replace(newcomer, addresses=((member.name, "\r \rhost:1"),)), "plain form"),
        (replace(newcomer, add=(replace(member, key=first.key),)), "same key"),
        (replace(newcomer, add=(replace(member, enclave_key=first.enclave_key),)), "same enclave"),
        (replace(newcomer, add=(replace(member, platform="sgx"),)), "policy does not allow"),
        (Change.readmitting(replace(first, name="other")), "keeps its name"),
        (Change(policy=Policy((OLD,))), "policy does not allow the enclave of replica-0"),
        (Change(add_clients=visitor().add_clients * 1000), "limited to"),
    ]:
        with pytest.raises(Rejected, match=reason):
            hall.approve(change, 0)
    assert hall.pending() == []


def test_a_client_cannot_become_a_member_by_a_readmission():
    hall = Hall()
    client = hall.epoch.clients[0]
    change = Change.readmitting(replace(hall.adding().add[0], name=client.name, key=client.key))
    with pytest.raises(Rejected, match="only a member can be readmitted"):
        hall.approve(change, 0)


def test_a_cluster_moves_to_a_new_build_by_allowing_both_and_then_dropping_the_old():
    hall = Hall()

    def running(build, member):
        return replace(member, platform=build.platform, measurement=build.measurement, boxes=b"")

    members = tuple(running(OLD, member) for member in hall.epoch.members)
    hall.epoch = replace(hall.epoch, members=members, policy=Policy((OLD,)))
    hall.enact(Change(policy=Policy((OLD, NEW))))
    for seat in range(3):
        with pytest.raises(Rejected, match="move every member"):
            hall.approve(Change(policy=Policy((NEW,))), 0)
        others = [member for member in range(3) if member != seat]
        hall.enact(Change.readmitting(running(NEW, members[seat])), others, others)
    hall.enact(Change(policy=Policy((NEW,))))
    assert hall.epoch.policy.trust == "hardware"


def test_enclaves_admitted_under_a_test_root_never_come_to_pass_for_hardware():
    hall = Hall()
    image = {"platform": OLD.platform, "measurement": OLD.measurement}
    members = tuple(replace(member, **image) for member in hall.epoch.members)
    hall.epoch = replace(hall.epoch, members=members, policy=Policy((replace(OLD, root="f" * 64),)))
    with pytest.raises(Rejected, match="policy does not allow"):
        hall.approve(Change(policy=Policy((OLD,))), 0)


def test_approvals_outlast_other_changes_but_not_their_member_or_the_policy():
    hall, kept, orphaned = Hall(5), visitor(1), visitor(2)
    hall.approve(kept, 0, 4)
    hall.approve(orphaned, 4)
    hall.enact(Change((hall.key(4),)), (0, 1, 2), (0, 1, 2))
    assert hall.pending() == [(kept, 1)]
    hall.enact(Change(policy=Policy((Build("software"), NEW))), (0, 1, 2), (0, 1, 2))
    assert hall.pending() == []


def test_a_member_cannot_fill_the_agenda_and_may_withdraw():
    hall = Hall()
    for number in range(limits.APPROVALS):
        hall.approve(visitor(number), 2)
    with pytest.raises(Rejected, match="withdraw one"):
        hall.approve(visitor(99), 2)
    for _ in range(3):
        enclave = hall.stage.add_machine().enclave_key
        hall.approve(Change.readmitting(replace(hall.epoch.members[1], enclave_key=enclave)), 2)
    assert len(hall.council.motions) == limits.APPROVALS + 1
    with pytest.raises(Rejected, match="no such pending change"):
        hall.say(1, Withdraw(visitor(0).id))
    hall.say(2, Withdraw(visitor(0).id))
    assert len(hall.pending()) == limits.APPROVALS - 1


def test_a_member_cannot_hold_off_its_removal_by_approving_and_withdrawing():
    hall = Hall()
    change = Change((hall.key(2),))
    hall.approve(change, 0, 1)
    for member in (0, 1):
        hall.approve(change, 2)
        hall.say(2, Withdraw(change.id))
        hall.second(change, member)
    assert len(hall.council.successor.members) == 2


def test_an_approval_that_was_checked_under_another_policy_does_not_count():
    hall = Hall()
    late = Approve(hall.adding(), hall.epoch.policy)
    hall.enact(Change(policy=Policy((Build("software"), NEW))))
    with pytest.raises(Rejected, match="policy has changed"):
        hall.say(0, late)


def test_without_a_trusted_rng_those_who_stay_make_a_key_that_none_of_them_knows():
    hall = Hall(4, "none")
    genesis, change = hall.epoch, hall.adding(3)
    hall.approve(change, 0, 1, 2)
    for wrong in (hall.seed(change, 1), Contribution()):
        assert not change.seeding(genesis).is_sound(wrong, genesis.members[0])
    own = [hall.seed(change, member).boxes for member in range(4)]
    hall.enact(change, (0, 1, 2), range(4))
    boxes = tuple(member.boxes for member in hall.epoch.members)
    assert boxes == reduce(threshold.add_boxes, own) and len(hall.epoch.members) == 7
    assert boxes[0] != genesis.members[0].boxes
    hall.enact(visitor(), range(5), range(5))
    assert tuple(member.boxes for member in hall.epoch.members) == boxes


def test_a_change_may_not_leave_too_few_for_the_set_up():
    hall = Hall(4, "none")
    for change, reason in [
        (Change((hall.key(3),)), "at least 4 and not 3"),
        (hall.adding(3, instead_of=(1, 2, 3)), "more than 1 members must stay"),
        (hall.adding(5, instead_of=(2, 3)), "more than 2 members must stay"),
        (Change(policy=Policy((Build("software"), NEW))), "no policy"),
    ]:
        with pytest.raises(Rejected, match=reason):
            hall.approve(change, 0)


# The chain


@pytest.fixture
def hall():
    hall = Hall()
    hall.enact(hall.adding(instead_of=[2]))
    hall.enact(hall.adding(instead_of=[1]), (0, 3), (0, 3))
    hall.enact(hall.adding(instead_of=[0]), (3, 4), (3, 4))
    return hall


@pytest.mark.parametrize("anchor", range(4))
def test_any_epoch_proves_all_the_others_in_pages(hall, anchor, monkeypatch):
    monkeypatch.setattr(limits, "PAGE_BYTES", 1)
    whole, chain = Chain(hall.stage.genesis), Chain(hall.handovers[anchor].epoch)
    whole.learn(hall.handovers)
    while page := whole.after(chain.latest.number) or whole.before(chain.earliest.number):
        assert len(page.handovers) <= 2
        chain.learn(page.handovers)
    assert [chain.handover(number) for number in range(4)] == hall.handovers


def test_a_handover_needs_f_plus_1_of_the_epoch_just_before(hall):
    chain = Chain(hall.epoch)
    hall.approve(visitor(), 3, 4)
    hall.second(visitor(), 3, 4)
    true = hall.council.successor
    resumed = replace(true, opening=replace(true.opening, resumed=True))
    sound, former = hall.signed(true, 3, 4), hall.stage.identities[0]
    for forged in [
        hall.signed(true, 3),
        replace(sound, signatures=(former.sign(endorsement(true.digest)), sound.signatures[1])),
        replace(sound, epoch=replace(true, clients=())),
        hall.signed(resumed, 3, 4),
        hall.signed(replace(true, opening=replace(true.opening, previous=bytes(32))), 3, 4),
        hall.signed(replace(true, opening=replace(true.opening, cluster=bytes(32))), 3, 4),
        hall.signed(replace(true, charter=replace(true.charter, restart="rejoin")), 3, 4),
    ]:
        with pytest.raises(ProtocolError, match="lacks the members' signatures"):
            chain.learn([forged])
    assert hall.signed(resumed, 3, 4, 5).follows(hall.epoch)
    chain.learn([sound])
    assert chain.latest == true


def test_former_members_cannot_rewrite_what_lies_before_an_anchor(hall):
    *_, before, last = hall.handovers
    with pytest.raises(ProtocolError, match="not this cluster's"):
        Chain(last.epoch).learn([replace(before, epoch=replace(before.epoch, clients=())), last])
