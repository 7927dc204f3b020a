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
from fides_bft.membership.chain import Chain, EpochCertificate, vote_statement
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import ListedClient
from fides_bft.membership.seeding import Contribution
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.reconfiguration.governance import Governance
from fides_bft.sim.cluster import found
from fides_bft.sim.scenario import Scenario
from fides_bft.wire.governance import PENDING_CHANGES, Approve, ReadyVote, Show, Withdraw

OLD, NEW = Build("sgx", "0" * 64), Build("sgx", "1" * 64)


def visitor(number=0):
    return ConfigChange(add_clients=(ListedClient(f"visitor-{number}", b"%32d" % number, "read"),))


class Hall:
    """Governance whose members, by number, say what a test tells them to."""

    def __init__(self, replicas=3, trusted=None):
        self.cluster = found(Scenario(replicas=replicas, trusted=trusted))
        self.epoch, self.governance = self.cluster.genesis, Governance({})
        self.certificates, self._positions = [EpochCertificate(self.epoch)], count(1)

    def key(self, member):
        return self.cluster.identities[member].key

    def adding(self, how_many=1, instead_of=()):
        members = tuple(self.cluster.add_machine() for _ in range(how_many))
        addresses = tuple((member.name, "host:1") for member in members)
        return ConfigChange(tuple(map(self.key, instead_of)), members, addresses)

    def say(self, member, command):
        if isinstance(command, Approve | Withdraw | ReadyVote):
            command = self.governance.sequenced(self.epoch, self.key(member), command)
        answer = self.governance.handle(self.epoch, self.key(member), codec.encode(command))
        self.governance.decide(self.epoch, Progress(next(self._positions)))
        self.governance = Governance(self.governance.notes())  # As after a restart.
        return answer

    def approve(self, change, *members):
        for member in members:
            self.say(member, Approve(change, self.epoch.policy))

    def second(self, change, *members):
        for member in members:
            self.say(member, ReadyVote(self.epoch.number, change.id, self.seed(change, member)))

    def seed(self, change, member, alter=lambda deal: deal):
        enclave = self.cluster.enclaves[member]
        return change.seeding(self.epoch).make(
            self.cluster.identities[member], lambda deal: enclave.ask(alter(deal), Dealing)
        )

    def signed(self, epoch, *members):
        statement = vote_statement(epoch.digest)
        signatures = {self.key(m): self.cluster.identities[m].sign(statement) for m in members}
        return EpochCertificate(epoch, *self.epoch.tally(signatures))

    def enact(self, change, approvers=(0, 1), ready_voters=(0, 1)):
        self.approve(change, *approvers)
        self.second(change, *ready_voters)
        old, new = self.epoch, self.governance.successor
        self.certificates.append(self.signed(new, *approvers))
        self.epoch = new
        self.governance.carry_over(old, new)
        return [member.name[-1] for member in new.members]

    def pending(self):
        return [
            (m.change, len(m.approvals))
            for m in PENDING_CHANGES.decode(self.say(0, Show())).pending_changes
        ]


def test_one_member_changes_nothing_however_often_it_speaks():
    hall, change = Hall(), visitor()
    hall.approve(change, 0, 0, 0)
    with pytest.raises(Rejected, match="no such change to second"):
        hall.second(change, 0)
    assert hall.pending() == [(change, 1)] and hall.governance.successor is None


def test_two_members_need_each_other():
    hall, change = Hall(2), visitor()
    hall.approve(change, 0)
    assert not hall.governance.pending_changes[change.id].is_approved(hall.epoch)


def test_a_client_may_look_but_not_approve():
    hall, client = Hall(), Hall().cluster.client_keys[0].key
    assert (
        PENDING_CHANGES.decode(
            hall.governance.handle(hall.epoch, client, codec.encode(Show()))
        ).epoch
        == 0
    )
    with pytest.raises(Rejected, match="only a member"):
        approval = hall.governance.sequenced(
            hall.epoch, client, Approve(visitor(), hall.epoch.policy)
        )
        hall.governance.handle(hall.epoch, client, codec.encode(approval))


def test_a_change_waits_until_those_who_stay_make_the_new_quorum():
    hall = Hall()
    change = hall.adding(2)
    hall.approve(change, 0, 1)
    hall.second(change, 0, 1, 1)
    assert hall.governance.successor is None
    hall.second(change, 2)
    assert len(hall.governance.successor.members) == 5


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
    spy = hall.cluster.add_machine().box_key
    spied = hall.seed(change, 0, lambda deal: Deal(deal.purpose, (*deal.box_keys[:2], spy)))
    for member, dealing in enumerate((spied, hall.seed(change, 0), Contribution())):
        with pytest.raises(Rejected, match="not dealt by"):
            hall.say(member, ReadyVote(0, change.id, dealing))


def test_a_member_gets_one_try_at_voting_ready_and_a_late_one_does_not_use_it_up():
    hall, change = Hall(), visitor()
    hall.approve(change, 0, 1)
    for member, epoch in ((0, 0), (1, 7)):
        with pytest.raises(Rejected):
            hall.say(member, ReadyVote(epoch, change.id, Contribution()))
    hall.second(change, 1)
    with pytest.raises(Rejected, match="no such change to second"):
        hall.second(change, 0)


def test_changes_that_do_not_fit_are_refused_with_the_reason():
    hall = Hall()
    first, newcomer = hall.epoch.members[0], hall.adding()
    (member,) = newcomer.add
    for change, reason in [
        (ConfigChange(), "changes nothing"),
        (ConfigChange((bytes(32),)), "not listed"),
        (ConfigChange(tuple(hall.epoch.indices)), "leaves no member"),
        (replace(newcomer, remove=tuple(hall.epoch.indices)), "lose the quorum"),
        (replace(newcomer, addresses=()), "one address"),
        (replace(newcomer, addresses=((member.name, "nowhere"),)), "no address"),
        (replace(newcomer, addresses=((member.name, "\r \rhost:1"),)), "plain form"),
        (replace(newcomer, add=(replace(member, key=first.key),)), "same key"),
        (replace(newcomer, add=(replace(member, enclave_key=first.enclave_key),)), "same enclave"),
        (replace(newcomer, add=(replace(member, platform="sgx"),)), "policy does not allow"),
        (ConfigChange.readmitting(replace(first, name="other")), "keeps its name"),
        (ConfigChange(policy=Policy((OLD,))), "policy does not allow the enclave of replica-0"),
        (ConfigChange(add_clients=visitor().add_clients * 1000), "limited to"),
    ]:
        with pytest.raises(Rejected, match=reason):
            hall.approve(change, 0)
    assert hall.pending() == []


def test_a_client_cannot_become_a_member_by_a_readmission():
    hall = Hall()
    client = hall.epoch.clients[0]
    change = ConfigChange.readmitting(
        replace(hall.adding().add[0], name=client.name, key=client.key)
    )
    with pytest.raises(Rejected, match="only a member can be readmitted"):
        hall.approve(change, 0)


def test_a_cluster_moves_to_a_new_build_by_allowing_both_and_then_dropping_the_old():
    hall = Hall()

    def running(build, member):
        return replace(member, platform=build.platform, measurement=build.measurement, boxes=b"")

    members = tuple(running(OLD, member) for member in hall.epoch.members)
    hall.epoch = replace(hall.epoch, members=members, policy=Policy((OLD,)))
    hall.enact(ConfigChange(policy=Policy((OLD, NEW))))
    for index in range(3):
        with pytest.raises(Rejected, match="move every member"):
            hall.approve(ConfigChange(policy=Policy((NEW,))), 0)
        others = [member for member in range(3) if member != index]
        hall.enact(ConfigChange.readmitting(running(NEW, members[index])), others, others)
    hall.enact(ConfigChange(policy=Policy((NEW,))))
    assert hall.epoch.policy.trust == "hardware"


def test_enclaves_admitted_under_a_test_root_never_come_to_pass_for_hardware():
    hall = Hall()
    image = {"platform": OLD.platform, "measurement": OLD.measurement}
    members = tuple(replace(member, **image) for member in hall.epoch.members)
    hall.epoch = replace(hall.epoch, members=members, policy=Policy((replace(OLD, root="f" * 64),)))
    with pytest.raises(Rejected, match="policy does not allow"):
        hall.approve(ConfigChange(policy=Policy((OLD,))), 0)


def test_approvals_outlast_other_changes_but_not_their_member_or_the_policy():
    hall, kept, orphaned = Hall(5), visitor(1), visitor(2)
    hall.approve(kept, 0, 4)
    hall.approve(orphaned, 4)
    hall.enact(ConfigChange((hall.key(4),)), (0, 1, 2), (0, 1, 2))
    assert hall.pending() == [(kept, 1)]
    hall.enact(ConfigChange(policy=Policy((Build("software"), NEW))), (0, 1, 2), (0, 1, 2))
    assert hall.pending() == []


def test_a_member_cannot_approve_without_bound_and_may_withdraw():
    hall = Hall()
    for number in range(limits.APPROVALS):
        hall.approve(visitor(number), 2)
    with pytest.raises(Rejected, match="withdraw one"):
        hall.approve(visitor(99), 2)
    for _ in range(3):
        enclave = hall.cluster.add_machine().enclave_key
        hall.approve(
            ConfigChange.readmitting(replace(hall.epoch.members[1], enclave_key=enclave)), 2
        )
    assert len(hall.governance.pending_changes) == limits.APPROVALS + 1
    with pytest.raises(Rejected, match="no such pending change"):
        hall.say(1, Withdraw(visitor(0).id))
    hall.say(2, Withdraw(visitor(0).id))
    assert len(hall.pending()) == limits.APPROVALS - 1


def test_a_member_cannot_hold_off_its_removal_by_approving_and_withdrawing():
    hall = Hall()
    change = ConfigChange((hall.key(2),))
    hall.approve(change, 0, 1)
    for member in (0, 1):
        hall.approve(change, 2)
        hall.say(2, Withdraw(change.id))
        hall.second(change, member)
    assert len(hall.governance.successor.members) == 2


def test_an_approval_that_was_checked_under_another_policy_does_not_count():
    hall = Hall()
    late = Approve(hall.adding(), hall.epoch.policy)
    hall.enact(ConfigChange(policy=Policy((Build("software"), NEW))))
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
        (ConfigChange((hall.key(3),)), "at least 4 and not 3"),
        (hall.adding(3, instead_of=(1, 2, 3)), "more than 1 members must stay"),
        (hall.adding(5, instead_of=(2, 3)), "more than 2 members must stay"),
        (ConfigChange(policy=Policy((Build("software"), NEW))), "no policy"),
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
    whole, chain = Chain(hall.cluster.genesis), Chain(hall.certificates[anchor].epoch)
    whole.learn(hall.certificates)
    while page := whole.after(chain.latest.number) or whole.before(chain.earliest.number):
        assert len(page.certificates) <= 2
        chain.learn(page.certificates)
    assert [chain.certificate(number) for number in range(4)] == hall.certificates


def test_an_epoch_certificate_needs_f_plus_1_of_the_epoch_just_before(hall):
    chain = Chain(hall.epoch)
    hall.approve(visitor(), 3, 4)
    hall.second(visitor(), 3, 4)
    true = hall.governance.successor
    resumed = replace(true, opening=replace(true.opening, resumed=True))
    sound, former = hall.signed(true, 3, 4), hall.cluster.identities[0]
    for forged in [
        hall.signed(true, 3),
        replace(sound, signatures=(former.sign(vote_statement(true.digest)), sound.signatures[1])),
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
    *_, before, last = hall.certificates
    with pytest.raises(ProtocolError, match="not this cluster's"):
        Chain(last.epoch).learn([replace(before, epoch=replace(before.epoch, clients=())), last])
