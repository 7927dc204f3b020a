"""What differs between protocol versions, and the commands that move from one to the next."""

import pytest
from msgspec.structs import replace

from fides_bft import Rejected, limits
from fides_bft.attest.policy import Build, Policy
from fides_bft.base import codec
from fides_bft.errors import CodedRejection
from fides_bft.membership.config_change import ConfigChange
from fides_bft.replica.execution.executor import Executor
from fides_bft.replica.execution.progress import Progress
from fides_bft.wire import version1
from fides_bft.wire.governance import Approve, ReadyVote, Sequenced
from fides_bft.wire.requests import OUTCOME
from fides_bft.wire.version1 import UPGRADE, Upgrade
from tests.replica.test_execution import Moody
from tests.replica.test_governance import Hall, visitor
from tests.replica.test_repeats import Replica, signed

LATER_POLICY = Policy((Build("software"), Build("sgx", "0" * 64, min_tcb_eval_data_number=18)))


def refusing(wording, protocol):
    class Refusing(Moody):
        def apply(self, command, context):
            raise CodedRejection("no", wording)

    replica = Replica(protocol)
    replica.executor = Executor(Refusing(), {})
    return replica


@pytest.mark.parametrize(("protocol", "may_differ"), [(1, False), (2, True)])
def test_from_version_2_releases_may_word_a_refusal_differently(protocol, may_differ):
    old, new = refusing("No.", protocol), refusing("No, thank you.", protocol)
    replies = [replica.order(signed(b"x", protocol=protocol))[0] for replica in (old, new)]
    assert (old.executor.notes() == new.executor.notes()) == may_differ
    assert (replies[0].outcome == replies[1].outcome) == may_differ
    assert not may_differ or replies[1].wording == {0: "No, thank you."}


def test_wording_cannot_take_a_reply_past_a_frame():
    commands = [b""] * limits.REQUEST_COMMANDS
    (reply,) = refusing("\U0001f6ab" * 500, 2).order(signed(*commands, protocol=2))
    assert len(OUTCOME.decode(reply.outcome).results) == len(commands)
    assert len(codec.encode(reply)) < 2 * limits.WORDING_BYTES


def hall_at(protocol, **options):
    hall = Hall(**options)
    hall.epoch = replace(hall.epoch, protocol=protocol)
    return hall


def upgrade(hall, *voters, epoch=None, dealer=0):
    statement = version1.upgrade_statement(epoch or hall.epoch)
    signatures = {hall.key(v): hall.cluster.identities[v].sign(statement) for v in voters}
    return Upgrade(*hall.epoch.tally(signatures), hall.seed(UPGRADE, dealer))


def refused_as_malformed(hall, command, signer=None):
    """As release 0.1.0 refuses it. Returns the epoch that follows its commit, if any."""
    with pytest.raises(Rejected, match=r"^malformed command$"):
        hall.governance.handle(hall.epoch, signer or hall.key(0), codec.encode(command))
    hall.governance.decide(hall.epoch, Progress(7))
    return hall.governance.successor


@pytest.mark.parametrize("options", [{}, {"replicas": 4, "trusted": "none"}], ids=["mc", "none"])
def test_the_votes_of_all_but_f_close_version_1(options):
    hall = hall_at(1, **options)
    successor = refused_as_malformed(hall, upgrade(hall, *range(len(hall.epoch.members) - 1)))
    assert (successor.protocol, successor.opening.position) == (2, 7)
    assert hall.governance.is_unsaved, "or a restart from the store would go on past the end"
    assert successor.indices == hall.epoch.indices and successor.clients == hall.epoch.clients


@pytest.mark.parametrize(
    ("command", "signer"),
    [
        (lambda hall: upgrade(hall, 0), None),
        (lambda hall: upgrade(hall, 0, 1, epoch=replace(hall.epoch, clients=())), None),
        (lambda hall: upgrade(hall, 0, 1, dealer=1), None),
        (lambda hall: upgrade(hall, 0, 1), lambda hall: hall.epoch.clients[0].key),
        (lambda hall: Approve(UPGRADE, hall.epoch.policy), None),
        (lambda hall: Approve(replace(visitor(), protocol=2), hall.epoch.policy), None),
        (lambda hall: Approve(replace(visitor(), replaces=(bytes(32),)), hall.epoch.policy), None),
        (lambda hall: Approve(ConfigChange(policy=LATER_POLICY), hall.epoch.policy), None),
        (lambda hall: Approve(visitor(), LATER_POLICY), None),
        (lambda hall: Sequenced(hall.epoch.digest, 0, Approve(visitor(), hall.epoch.policy)), None),
    ],
    ids=["too few", "another epoch's", "another's seed", "a client's", "approval", *range(5)],
)
def test_under_version_1_nothing_less_leaves_a_trace(command, signer):
    hall = hall_at(1)
    before = hall.governance.notes()
    assert refused_as_malformed(hall, command(hall), signer and signer(hall)) is None
    assert hall.governance.notes() == before


def test_a_quorum_is_too_few_where_it_would_leave_more_than_f_behind():
    hall = hall_at(1, replicas=5)
    hall.epoch = replace(hall.epoch, charter=replace(hall.epoch.charter, spare_enclaves=1))
    assert hall.epoch.committee.quorum == 3
    assert refused_as_malformed(hall, upgrade(hall, 0, 1, 2)) is None
    assert refused_as_malformed(hall, upgrade(hall, 0, 1, 2, 3)).protocol == 2


def test_an_upgrade_gives_way_to_a_change_that_the_first_release_makes_in_the_same_commit():
    hall, change = hall_at(1), visitor()
    hall.approve(change, 0, 1)
    hall.second(change, 0)
    second = ReadyVote(0, change.id, hall.seed(change, 1))
    hall.governance.handle(hall.epoch, hall.key(1), codec.encode(second))
    successor = refused_as_malformed(hall, upgrade(hall, 0, 1))
    assert successor.protocol == 1 and change.shows_in(successor)


def test_from_version_2_an_upgrade_is_a_change_in_the_log_and_there_is_no_way_back():
    hall = hall_at(2)
    assert refused_as_malformed(hall, upgrade(hall, 0, 1)) is None
    with pytest.raises(Rejected, match="changes nothing"):
        hall.approve(UPGRADE, 0)
    before = hall.epoch
    hall.enact(ConfigChange(protocol=3))
    after, hall.epoch = hall.epoch, before
    assert after.protocol == 3 and hall.signed(after, 0, 1).follows(before)
    assert not hall.signed(replace(after, protocol=1), 0, 1).follows(before)
