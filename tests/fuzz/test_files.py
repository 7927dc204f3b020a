"""The readers of logs, snapshots and backups."""

import logging
from collections import Counter
from random import Random

from fides_bft.admin import restore
from fides_bft.base import codec
from fides_bft.errors import FidesError
from fides_bft.replica.node import Node
from fides_bft.replica.ports import Ports
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.world import World
from fides_bft.storage.snapshot_file import read_trailer
from fides_bft.storage.wal import Damage, Wal, segment_of
from tests.fuzz.mutation import run_until, seeded, small_cluster, spoil_bytes, spoil_encoded


def spoil_files(random, files):
    files, names = dict(files), sorted(files)
    for name in random.sample(names, random.choice((1, 1, 2))):
        match random.randrange(10):
            case 0:
                files.pop(name)
            case 1:
                files[name] = random.choice(list(files.values()))
            case _:
                files[name] = spoil_bytes(random, files[name])
    return files


def with_a_pruned_log(seed):
    cluster = small_cluster(seed)
    run_until(cluster, lambda: cluster.hosts[0].node.checkpoints.checkpoint_status().floor > (0, 0))
    cluster.world.run(cluster.network.mean_delay_s * 5)
    return cluster, cluster.hosts[0]


def read_log(disk):
    log = Wal(disk, b"o" * 32, b"secret", segment_bytes=2048)
    found = list(log.recover())
    records = [(entry[0], bytes(entry[1])) for entry in found if not isinstance(entry, Damage)]
    return log, records, len(records) < len(found)


@seeded
def test_a_log_gives_only_what_was_written_and_reports_any_gap(seed):
    random, disk = Random(seed), SimDisk(World(seed))
    log = read_log(disk)[0]
    for _ in range(3):
        log.roll([b"opening"])
        for _ in range(8):
            log.append(random.randbytes(random.randrange(300)))
            log.sync()
    files, written = disk.copy(), read_log(disk)[1]
    outcomes = Counter()
    for _ in range(1000):
        disk.replace_with(spoil_files(random, files))
        log, records, is_damaged = read_log(disk)
        outcomes[is_damaged] += 1
        assert records == [record for record in written if record in records]
        assert all(log.read(location) == data for location, data in records)
        if not is_damaged:  # Only the oldest segments and the end can go unnoticed.
            kept = [record for record in written if segment_of(record[0]) in log.segments]
            assert records == kept[: len(records)]
        assert read_log(disk)[1] == records
    assert outcomes[True] and outcomes[False]


@seeded
def test_a_replica_starts_from_spoiled_files_in_a_true_state(seed):
    random, (cluster, host) = Random(seed), with_a_pruned_log(seed)
    files, entries, logger = host.disk.copy(), host.apps.current.entries, logging.Logger("", 99)
    identity, positions = cluster.identities[0], set()
    ports = Ports(
        host.trusted_epoch, None, identity, host.disk, host.enclave, host.apps, host, logger
    )
    for _ in range(100):
        host.disk.replace_with(spoil_files(random, files))
        host.checks.reconnected()  # Each start answers what it replays.
        node = Node(ports)
        node.replay()  # The host shows each commit to the oracle.
        position, state = node.progress.position, host.apps.current.entries
        assert not position or node.progress == cluster.oracle.history[position]
        assert state == entries[: len(state)]
        positions.add(position)
        node.close()
    assert len(positions) > 1


def read_backup(path):
    origin = path.with_name("origin")
    origin.unlink(missing_ok=True)
    return restore.signers_of(path, None), restore.write_origin(path, origin), origin.read_bytes()


@seeded
def test_a_backup_gives_the_signed_state_or_is_refused_by_name(seed, tmp_path):
    random, (cluster, host) = Random(seed), with_a_pruned_log(seed)
    file = host.disk.open(max(name for name in host.disk.names() if name.startswith("snapshot-")))
    old, content = read_trailer(file, ""), file.read(0, file.size())
    blocks = content[: -len(codec.encode(old)) - 4]
    trailer = codec.encode(old)

    def backup(trailer):
        return blocks + trailer + len(trailer).to_bytes(4, "big")

    def with_spoiled_settings():
        epoch = codec.encode(old.epoch)
        return backup(trailer.replace(epoch, spoil_bytes(random, epoch)))

    path = tmp_path / "backup"
    path.write_bytes(backup(trailer))
    true, refusals = read_backup(path), 0
    assert true[0] == cluster.genesis and host.apps.current.entries[0] in true[-1]
    for _ in range(200):
        for spoiled in (
            spoil_bytes(random, backup(trailer)),
            backup(spoil_encoded(random, trailer)),
            with_spoiled_settings(),
        ):
            path.write_bytes(spoiled)
            try:
                found = read_backup(path)
            except FidesError as error:
                assert str(path) in str(error)
                refusals += 1
            else:
                assert found == true and spoiled.startswith(blocks)
    assert refusals
