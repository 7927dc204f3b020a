"""Where checkpoints fall, what certifies one, and taking a snapshot from holders that misbehave."""

from functools import partial
from itertools import pairwise

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base.codec import pack_mask
from fides_bft.errors import ProtocolError
from fides_bft.sim import cluster as sim_cluster
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.simulation import prepare
from fides_bft.storage.snapshot_store import SnapshotStore
from fides_bft.wire.checkpoints import (
    Block,
    Certificate,
    Checkpoint,
    CheckpointStatus,
    GetBlock,
    Vote,
    is_due,
)

SPACING_BYTES = 8 * limits.KIB
SMALL = Scenario(rounds=10, horizon_rounds=8, checkpoint_bytes=SPACING_BYTES)
CHECKPOINT = Checkpoint(0, 5, 5, 100, bytes(32))


def run_until(cluster, condition):
    assert cluster.world.run(120, until=condition)


def intercept(host, change):
    """Pass all that a host sends through `change`, which drops a message by returning None."""
    transmit = host.transmit
    host.transmit = lambda peer, sent: (new := change(sent)) is not None and transmit(peer, new)


# Spacing


def due_at(snapshot_bytes):
    charter, volumes = sim_cluster.found(SMALL).genesis.charter, range(0, 33 * SPACING_BYTES, 1000)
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
    charter = sim_cluster.found(SMALL).genesis.charter
    assert is_due(charter, SPACING_BYTES - 1, SPACING_BYTES, 0)
    assert not is_due(charter, SPACING_BYTES, SPACING_BYTES + 1, 0)


# Certificates


def votes_of(cluster, *members):
    return {m: cluster.identities[m].sign(CHECKPOINT.statement(cluster.genesis)) for m in members}


def certificate(cluster, votes):
    mask = pack_mask(sum(1 << member for member in votes))
    return Certificate(CHECKPOINT, mask, tuple(votes[member] for member in sorted(votes)))


def test_a_certificate_needs_f_plus_1_members_of_this_cluster_on_this_checkpoint():
    cluster, other = (sim_cluster.found(Scenario(seed, replicas=5)) for seed in (0, 1))
    two, sound = votes_of(cluster, 0, 4), certificate(cluster, votes_of(cluster, 0, 2, 4))
    assert sound.is_valid(cluster.genesis)
    for unsound in [
        certificate(cluster, {}),
        certificate(cluster, two),
        certificate(cluster, two | {2: two[0]}),
        certificate(cluster, two | {5: two[0]}),
        certificate(cluster, two | votes_of(other, 2)),
        replace(sound, signatures=sound.signatures[:2]),
        replace(sound, signatures=sound.signatures[::-1]),
        *(
            replace(sound, checkpoint=replace(CHECKPOINT, **{field: 6}))
            for field in ("epoch", "position", "anchor", "size_bytes")
        ),
        replace(sound, checkpoint=replace(CHECKPOINT, digest=b"x" * 32)),
    ]:
        assert not unsound.is_valid(cluster.genesis)
    charter = replace(cluster.genesis.charter, app="the same keys in another cluster")
    assert not sound.is_valid(replace(cluster.genesis, charter=charter))


def test_a_node_refuses_a_borrowed_vote_and_a_thin_certificate():
    cluster = prepare(SMALL)
    node, votes = cluster.hosts[0].node, votes_of(cluster, 1, 2)
    for checkpoint_status in [
        CheckpointStatus((0, 0), (Vote(CHECKPOINT, votes[2]),), None),
        CheckpointStatus((0, 0), (), certificate(cluster, {1: votes[1]})),
    ]:
        with pytest.raises(ProtocolError, match="signatures are wrong"):
            node.receive(cluster.hosts[1].key, checkpoint_status, 0.0)
    node.receive(
        cluster.hosts[1].key, CheckpointStatus((0, 0), (Vote(CHECKPOINT, votes[1]),), None), 0.0
    )


def test_nothing_is_pruned_until_f_plus_1_have_voted():
    cluster, muted = prepare(SMALL), {0, 1, 2}
    for host in cluster.hosts:
        intercept(
            host, lambda m, i=host.index: None if i in muted and type(m) is CheckpointStatus else m
        )
    node, disk = cluster.hosts[0].node, cluster.hosts[0].disk
    run_until(cluster, lambda: node.progress.volume_bytes > 20 * SPACING_BYTES)
    kinds = [name.partition("-")[0] for name in disk.names()]
    assert "log-0000000000-0000000001" in disk.names() and "snapshot" not in kinds
    assert 1 <= kinds.count("draft") <= limits.SNAPSHOTS + 1
    muted.remove(1)
    run_until(cluster, lambda: "log-0000000000-0000000001" not in disk.names())


# Transfer


@pytest.fixture
def behind():
    """An idle cluster whose last replica is down and needs a snapshot, and what that asks for."""
    cluster, asked = prepare(SMALL), []
    laggard = cluster.hosts[2]
    laggard.crash(cut_power=False)
    run_until(
        cluster,
        lambda: all(
            h.node.checkpoints.checkpoint_status().floor > (0, 50) for h in cluster.hosts[:2]
        ),
    )
    for client in cluster.clients:
        client.is_active = False
    cluster.world.run(5)

    def note(message):
        if isinstance(message, GetBlock):
            asked.append(message.index)
        return message

    intercept(laggard, note)
    return cluster, laggard, asked


def converges(cluster):
    run_until(cluster, lambda: cluster.world.marks["installed the snapshot of commit"])
    leader, laggard = cluster.hosts[0], cluster.hosts[2]
    run_until(cluster, lambda: laggard.node.progress == leader.node.progress)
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
    cluster, laggard, asked = behind

    def spoil_if_asked_first(host, sent):
        if isinstance(sent, Block) and all(other.is_correct for other in cluster.hosts):
            host.is_correct = False
        return spoil(sent) if isinstance(sent, Block) and not host.is_correct else sent

    for host in cluster.hosts[:2]:
        intercept(host, partial(spoil_if_asked_first, host))
    laggard.start()
    converges(cluster)
    assert len(set(asked)) < len(asked) < 2 * len(set(asked))


@pytest.mark.parametrize("damaged", [False, True])
def test_a_download_resumes_after_a_power_cut_from_its_last_sound_block(behind, damaged):
    cluster, laggard, asked = behind
    laggard.start()
    run_until(cluster, lambda: len(asked) > 2)  # So a block has come, and the window has moved on.
    (download,) = laggard.node._state_sync._downloader.downloads.values()
    laggard.crash(cut_power=True)
    first, pending = asked[0], download.index
    assert 0 < pending < first
    if damaged:  # The block that came first lies last.
        (file,) = (f for name, f in laggard.disk.files.items() if name.startswith("incoming-"))
        file.cached[-1] ^= 1
    asked.clear()
    laggard.start()
    converges(cluster)
    assert asked == list(range(first if damaged else pending, -1, -1))
    assert not [name for name in laggard.disk.names() if name.startswith("incoming-")]


def test_a_checkpoint_that_overtakes_a_transfer_leaves_it_its_file_to_discard():
    cluster = sim_cluster.found(SMALL)
    disk = SimDisk(cluster.world)
    SnapshotStore(cluster.genesis, disk).incoming(
        replace(CHECKPOINT, position=CHECKPOINT.position + 1)
    )
    snapshot_store = SnapshotStore(cluster.genesis, disk)
    arriving = snapshot_store.incoming(CHECKPOINT)
    snapshot_store.clear_incoming(up_to=CHECKPOINT.position + 1)
    assert disk.names() == [arriving.name]
    snapshot_store.discard(arriving)
    assert not disk.names()


# Slow readers


def held_by(host):
    return [name for name in host.disk.names() if name.startswith("snapshot-")]


def test_the_newest_snapshot_is_spared_for_a_while_after_its_last_block():
    cluster = prepare(SMALL)
    host = cluster.hosts[0]
    checkpoints = host.node.checkpoints
    run_until(cluster, lambda: host.node.progress.volume_bytes > 20 * SPACING_BYTES)
    wanted = checkpoints.checkpoint_status().certificate.checkpoint
    assert checkpoints.serve(GetBlock(wanted.digest, 0))
    assert cluster.world.run(
        limits.SNAPSHOT_READ_S, until=lambda: len(held_by(host)) > limits.SNAPSHOTS
    )
    assert checkpoints.checkpoint_status().floor <= (0, wanted.anchor - SMALL.horizon_rounds)


def test_a_snapshot_is_spared_while_it_is_read_and_its_log_only_for_a_while():
    cluster = prepare(SMALL)
    host = cluster.hosts[0]
    checkpoints = host.node.checkpoints
    run_until(cluster, lambda: host.node.progress.volume_bytes > 20 * SPACING_BYTES)
    wanted = checkpoints.checkpoint_status().certificate.checkpoint
    seen = set()

    def read_slowly():
        assert checkpoints.serve(GetBlock(wanted.digest, 1))
        assert len(held_by(host)) <= limits.SNAPSHOTS + 1
        status = checkpoints.checkpoint_status()
        assert wanted in [vote.checkpoint for vote in status.votes]
        seen.add(status.certificate.checkpoint)
        return status.floor > (0, wanted.anchor - SMALL.horizon_rounds)

    run_until(cluster, read_slowly)
    assert len(seen) > limits.SNAPSHOTS + 1
    for client in cluster.clients:
        client.is_active = False
    run_until(cluster, lambda: len(held_by(host)) == limits.SNAPSHOTS)
    assert checkpoints.serve(GetBlock(wanted.digest, 1)) is None
