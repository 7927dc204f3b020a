"""Where checkpoints fall, what certifies one, and taking a snapshot from holders that misbehave."""

from functools import partial
from itertools import pairwise

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base.codec import pack_mask
from fides_bft.errors import ProtocolError
from fides_bft.sim import stage as stages
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.simulation import prepare
from fides_bft.storage.snapshot_store import Shelf
from fides_bft.wire.checkpoints import (
    Block,
    Certificate,
    Checkpoint,
    GetBlock,
    Holdings,
    Vote,
    is_due,
)

SPACING_BYTES = 8 * limits.KIB
SMALL = Scenario(rounds=10, horizon_rounds=8, checkpoint_bytes=SPACING_BYTES)
CHECKPOINT = Checkpoint(0, 5, 5, 100, bytes(32))


def run_until(stage, condition):
    assert stage.world.run(120, until=condition)


def intercept(host, change):
    """Pass all that a host sends through `change`, which drops a message by returning None."""
    transmit = host.transmit
    host.transmit = lambda peer, sent: (new := change(sent)) is not None and transmit(peer, new)


# Spacing


def due_at(snapshot_bytes):
    charter, volumes = stages.found(SMALL).genesis.charter, range(0, 33 * SPACING_BYTES, 1000)
    return {new for old, new in pairwise(volumes) if is_due(charter, old, new, snapshot_bytes)}


@pytest.mark.parametrize(
    ("snapshot_bytes", "count"),
    [(0, 32), (SPACING_BYTES // 2, 32), (SPACING_BYTES // 2 + 1, 16), (3 * SPACING_BYTES, 4)],
)
def test_checkpoints_lie_at_least_two_snapshots_apart(snapshot_bytes, count):
    assert len(due_at(snapshot_bytes)) == count


def test_replicas_that_last_saw_different_snapshots_meet_at_the_wider_spacing():
    assert due_at(3 * SPACING_BYTES) < due_at(SPACING_BYTES + 1) < due_at(0)


def test_the_commit_that_reaches_a_boundary_is_due_and_the_next_is_not():
    charter = stages.found(SMALL).genesis.charter
    assert is_due(charter, SPACING_BYTES - 1, SPACING_BYTES, 0)
    assert not is_due(charter, SPACING_BYTES, SPACING_BYTES + 1, 0)


# Certificates


def votes_of(stage, *members):
    return {m: stage.identities[m].sign(CHECKPOINT.statement(stage.genesis)) for m in members}


def certificate(stage, votes):
    mask = pack_mask(sum(1 << member for member in votes))
    return Certificate(CHECKPOINT, mask, tuple(votes[member] for member in sorted(votes)))


def test_a_certificate_needs_f_plus_1_members_of_this_cluster_on_this_checkpoint():
    stage, other = (stages.found(Scenario(seed, replicas=5)) for seed in (0, 1))
    two, sound = votes_of(stage, 0, 4), certificate(stage, votes_of(stage, 0, 2, 4))
    assert sound.is_valid(stage.genesis)
    for unsound in [
        certificate(stage, {}),
        certificate(stage, two),
        certificate(stage, two | {2: two[0]}),
        certificate(stage, two | {5: two[0]}),
        certificate(stage, two | votes_of(other, 2)),
        replace(sound, signatures=sound.signatures[:2]),
        replace(sound, signatures=sound.signatures[::-1]),
        *(
            replace(sound, checkpoint=replace(CHECKPOINT, **{field: 6}))
            for field in ("epoch", "position", "anchor", "size_bytes")
        ),
        replace(sound, checkpoint=replace(CHECKPOINT, digest=b"x" * 32)),
    ]:
        assert not unsound.is_valid(stage.genesis)
    charter = replace(stage.genesis.charter, app="the same keys in another cluster")
    assert not sound.is_valid(replace(stage.genesis, charter=charter))


def test_a_node_refuses_a_borrowed_vote_and_a_thin_certificate():
    stage = prepare(SMALL)
    node, votes = stage.hosts[0].node, votes_of(stage, 1, 2)
    for holdings in [
        Holdings((0, 0), (Vote(CHECKPOINT, votes[2]),), None),
        Holdings((0, 0), (), certificate(stage, {1: votes[1]})),
    ]:
        with pytest.raises(ProtocolError, match="signatures are wrong"):
            node.receive(stage.hosts[1].key, holdings, 0.0)
    node.receive(stage.hosts[1].key, Holdings((0, 0), (Vote(CHECKPOINT, votes[1]),), None), 0.0)


def test_nothing_is_pruned_until_f_plus_1_have_voted():
    stage, muted = prepare(SMALL), {0, 1, 2}
    for host in stage.hosts:
        intercept(host, lambda m, i=host.index: None if i in muted and type(m) is Holdings else m)
    node, disk = stage.hosts[0].node, stage.hosts[0].disk
    run_until(stage, lambda: node.progress.volume_bytes > 20 * SPACING_BYTES)
    kinds = [name.partition("-")[0] for name in disk.names()]
    assert "log-0000000000-0000000001" in disk.names() and "snapshot" not in kinds
    assert 1 <= kinds.count("draft") <= limits.SNAPSHOTS + 1
    muted.remove(1)
    run_until(stage, lambda: "log-0000000000-0000000001" not in disk.names())


# Transfer


@pytest.fixture
def behind():
    """An idle cluster whose last replica is down and needs a snapshot, and what that asks for."""
    stage, asked = prepare(SMALL), []
    laggard = stage.hosts[2]
    laggard.crash(cut_power=False)
    run_until(
        stage, lambda: all(h.node.checkpoints.holdings().floor > (0, 50) for h in stage.hosts[:2])
    )
    for client in stage.clients:
        client.is_active = False
    stage.world.run(5)

    def note(message):
        if isinstance(message, GetBlock):
            asked.append(message.index)
        return message

    intercept(laggard, note)
    return stage, laggard, asked


def converges(stage):
    run_until(stage, lambda: stage.world.marks["installed the snapshot of commit"])
    leader, laggard = stage.hosts[0], stage.hosts[2]
    run_until(stage, lambda: laggard.node.progress == leader.node.progress)
    assert laggard.apps.current.entries == leader.apps.current.entries != []


@pytest.mark.parametrize(
    "spoil",
    [
        lambda block: None,
        lambda block: replace(block, data=block.data[::-1]),
        lambda block: replace(block, previous=b"x" * 32),
        lambda block: replace(block, index=block.index + 1),
    ],
    ids=["silence", "wrong data", "wrong link", "wrong index"],
)
def test_a_download_finishes_from_the_other_holder(behind, spoil):
    stage, laggard, asked = behind

    def spoil_if_asked_first(host, sent):
        if isinstance(sent, Block) and all(other.is_correct for other in stage.hosts):
            host.is_correct = False
        return spoil(sent) if isinstance(sent, Block) and not host.is_correct else sent

    for host in stage.hosts[:2]:
        intercept(host, partial(spoil_if_asked_first, host))
    laggard.start()
    converges(stage)
    assert len(set(asked)) < len(asked) < 2 * len(set(asked))


@pytest.mark.parametrize("damaged", [False, True])
def test_a_download_resumes_after_a_power_cut_from_its_last_sound_block(behind, damaged):
    stage, laggard, asked = behind
    laggard.start()
    run_until(stage, lambda: len(asked) > 2)  # So a block has come, and the window has moved on.
    (download,) = laggard.node._transfer._downloader.downloads.values()
    laggard.crash(cut_power=True)
    first, pending = asked[0], download.index
    assert 0 < pending < first
    if damaged:  # The block that came first lies last.
        (file,) = (f for name, f in laggard.disk.files.items() if name.startswith("incoming-"))
        file.cached[-1] ^= 1
    asked.clear()
    laggard.start()
    converges(stage)
    assert asked == list(range(first if damaged else pending, -1, -1))
    assert not [name for name in laggard.disk.names() if name.startswith("incoming-")]


def test_a_checkpoint_that_overtakes_a_transfer_leaves_it_its_file_to_discard():
    stage = stages.found(SMALL)
    disk = SimDisk(stage.world)
    Shelf(stage.genesis, disk).incoming(replace(CHECKPOINT, position=CHECKPOINT.position + 1))
    shelf = Shelf(stage.genesis, disk)
    arriving = shelf.incoming(CHECKPOINT)
    shelf.clear_incoming(up_to=CHECKPOINT.position + 1)
    assert disk.names() == [arriving.name]
    shelf.discard(arriving)
    assert not disk.names()
