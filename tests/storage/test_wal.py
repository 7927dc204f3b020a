"""The write-ahead log, on a disk that loses what it may."""

import pytest

from fides_bft.errors import Halt
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.world import World
from fides_bft.storage import file_header
from fides_bft.storage.wal import MAGIC, Damage, Wal

OWNER, FIRST = b"o" * 32, "log-0000000000-0000000001"


def reopen(disk, owner=OWNER):
    """The log, its records, and its damage."""
    wal = Wal(disk, owner, b"secret", segment_bytes=8192)
    found = list(wal.recover())
    if not wal.segments:
        wal.roll([b"opening"])
    records = [bytes(entry[1]) for entry in found if not isinstance(entry, Damage)]
    return wal, records[1:], [entry.where for entry in found if isinstance(entry, Damage)]


def written(records, seed=0):
    disk = SimDisk(World(seed))
    wal = reopen(disk)[0]
    for record in records:
        wal.append(record)
        wal.sync()
    return disk, wal


@pytest.mark.parametrize("seed", range(100))
def test_a_power_cut_keeps_every_synced_record_and_leaves_no_damage(seed):
    disk, wal = written([], seed)
    random, synced = disk.world.random, []
    for _ in range(4):
        fresh = [random.randbytes(random.randrange(1500)) for _ in range(6)]
        for index, record in enumerate(fresh):
            wal.append(record)
            wal.sync() if index < 2 else wal.write()
        disk.lose_power()
        wal, records, damage = reopen(disk)
        assert not damage and len(records) >= len(synced) + 2
        assert records == (synced + fresh)[: len(records)]
        synced = records


def test_any_flipped_bit_in_synced_records_is_damage_and_spares_the_others():
    disk, _ = written([b"first", b"second", b"last"])
    clean = disk.copy()[FIRST]
    for offset in range(clean.index(b"second") + len(b"second")):
        flipped = bytearray(clean)
        flipped[offset] ^= 1 << offset % 8
        disk.replace_with({FIRST: bytes(flipped)})
        _, records, damage = reopen(disk)
        assert damage and FIRST in damage[0] and records[-1] == b"last"


def test_what_a_failed_sync_left_in_the_cache_is_durable_after_a_restart():
    disk, wal = written([b"first"])
    wal.append(b"doubtful")
    disk.fails_syncs = True
    with pytest.raises(Halt, match="cannot sync"):
        wal.sync()
    disk.fails_syncs = False
    assert reopen(disk)[1] == [b"first", b"doubtful"]
    disk.lose_power()
    assert reopen(disk)[1:] == ([b"first", b"doubtful"], [])


def test_a_payload_cannot_pose_as_a_record():
    disk, wal = written([b"first"])
    wal.append(disk.copy()[FIRST][file_header.SIZE :] * 3 + b"end")
    wal.write()
    content = disk.copy()[FIRST]
    disk.replace_with({FIRST: content[: content.rindex(b"end")]})
    assert reopen(disk)[1:] == ([b"first"], [])


def test_a_missing_segment_is_damage():
    disk, wal = written([])
    wal.roll([b"two"])
    wal.roll([b"three"])
    disk.remove("log-0000000000-0000000002")
    assert reopen(disk)[2] == ["log-0000000000-0000000002 is missing"]


def test_someone_elses_log_and_a_newer_format_are_refused_by_name():
    disk, _ = written([b"first"])
    with pytest.raises(Halt, match=f"{FIRST} belongs to another cluster"):
        reopen(disk, owner=b"x" * 32)
    disk.open(FIRST).write(0, file_header.make(MAGIC, OWNER, file_header.VERSION + 1))
    with pytest.raises(Halt, match="upgrade"):
        reopen(disk)


def test_a_sealed_segment_that_lost_whole_records_at_its_end_is_damage():
    disk, wal = written([b"first", b"second"])
    wal.roll([b"two"])
    files = disk.copy()
    disk.replace_with(files | {FIRST: files[FIRST][: files[FIRST].index(b"first") + 5]})
    assert reopen(disk)[2]
