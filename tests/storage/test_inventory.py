"""Files that go from under a log: on a real disk, and on the simulator's."""

import os
import shutil
from contextlib import closing

import pytest

from fides_bft.errors import Halt
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import prepare
from fides_bft.storage.disk import RealDisk
from fides_bft.storage.inventory import Inventory
from fides_bft.storage.record_files import RecordFiles
from fides_bft.storage.wal import Wal

OLDER, ACTIVE = "log-0000000000-0000000001", "log-0000000000-0000000002"


@pytest.fixture
def data(tmp_path):
    (folder := tmp_path / "replica" / "data").mkdir(parents=True)
    return folder


def log_on(disk):
    """With two segments, and the location of a record in the older."""
    log = Wal(disk, b"o" * 32, b"secret", segment_bytes=2**20)
    log.roll([])
    location = log.append(b"older")
    log.roll([])
    log.append(b"newer")
    log.sync()
    return log, location


def put_a_copy_in_its_place(data):
    shutil.copytree(data.rename(data.with_name("moved")), data)


def empty(data):
    for path in data.iterdir():
        path.unlink()


LOSSES = {
    "deleted": (shutil.rmtree, ACTIVE, "deleted or moved"),
    "renamed": (lambda data: data.rename(data.with_name("moved")), ACTIVE, "deleted or moved"),
    "copied": (put_a_copy_in_its_place, ACTIVE, "replaced"),
    "emptied": (empty, ACTIVE, "deleted or moved"),
    "older removed": (lambda data: (data / OLDER).unlink(), OLDER, "deleted or moved"),
    "truncated": (lambda data: os.truncate(data / ACTIVE, 100), ACTIVE, "cut short"),
}


@pytest.mark.parametrize("size_bytes", [10, 100_000])
@pytest.mark.parametrize("loss", LOSSES)
def test_no_sync_succeeds_on_a_log_that_a_restart_would_not_find(data, loss, size_bytes):
    lose, name, how = LOSSES[loss]
    with closing(log_on(RealDisk(data))[0]) as log:
        changed_ns = data.stat().st_ctime_ns
        while data.stat().st_ctime_ns == changed_ns:  # Until the file system's clock has ticked.
            data.chmod(0o700)
        lose(data)
        log.append(bytes(size_bytes))
        with pytest.raises(Halt, match=f"{data / name} was {how}.*restart"):
            log.sync()


def test_an_old_copy_that_is_written_over_the_log_is_noticed(data):
    with closing(log_on(RealDisk(data))[0]) as log:
        old = (data / ACTIVE).read_bytes()
        log.append(b"acknowledged")
        log.sync()
        assert len(old) == (data / ACTIVE).stat().st_size
        (data / ACTIVE).write_bytes(old)
        log.append(b"next")
        with pytest.raises(Halt, match="overwritten"):
            log.sync()


def test_a_move_of_the_current_folder_is_noticed(data, monkeypatch):
    monkeypatch.chdir(data.parent)
    with closing(log_on(RealDisk(data.relative_to(data.parent)))[0]) as log:
        data.parent.rename(data.parent.with_name("moved"))
        log.append(b"next")
        with pytest.raises(Halt, match="deleted or moved"):
            log.sync()


def test_reading_a_lost_segment_does_not_make_an_empty_one(data):
    log, location = log_on(RealDisk(data))
    (data / OLDER).unlink()
    with closing(log), pytest.raises(Halt, match=OLDER):
        log.read(location)
    assert not (data / OLDER).exists()


@pytest.mark.parametrize("name", [OLDER, "snapshot-1", "epoch-1", "promise", "spent"])
def test_each_file_that_a_restart_needs_is_missed_when_cut_short_or_gone(data, name):
    (data / "snapshot-1").write_bytes(bytes(100))
    disk = Inventory(RealDisk(data))
    log_on(disk)[0].close()
    RecordFiles(disk, bytes(32)).write({"epoch-1": 1, "promise": 2, "spent": 3})
    disk.check_all()
    os.truncate(data / name, 80)
    with pytest.raises(Halt, match=f"{name} was cut short"):
        disk.check_all()
    (data / name).unlink()
    with pytest.raises(Halt, match=f"{name} was deleted"):
        disk.check_all()


def test_what_was_pruned_or_set_aside_is_not_missed(data):
    (data / "snapshot-1").touch()
    disk = Inventory(RealDisk(data))
    with closing(log_on(disk)[0]) as log:
        log.drop_oldest()
    disk.rename("snapshot-1", "damaged-snapshot")
    (data / "damaged-snapshot").unlink()
    disk.check_all()


@pytest.mark.parametrize("checks", [True, False])
def test_a_simulated_replica_stops_once_its_files_are_deleted(monkeypatch, checks):
    if not checks:
        monkeypatch.setattr(Inventory, "check", lambda *_: None)
    cluster = prepare(Scenario(rounds=200))
    host = cluster.hosts[0]
    assert cluster.world.run(20, until=lambda: host.position())
    host.disk.delete_all()
    before = host.position()
    assert cluster.world.run(20, until=lambda: host.position() != before)
    assert (host.node is None) == checks
