"""`fides backup` and `fides restore`."""

import os
import shutil
import signal
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

import fides_bft
from fides_bft import Rejected, kv
from fides_bft.cluster import files
from fides_bft.cluster.config import IDENTITY_FILE, Cluster
from fides_bft.storage import file_header
from fides_bft.storage.disk import RealFile
from fides_bft.storage.snapshot_file import MAGIC, SnapshotFile, Trailer, read_trailer
from fides_bft.wire.checkpoints import Certificate, GetBlock, block_bytes
from fides_bft.wire.messages import GetCheckpointStatus
from tests.real.durability import (
    CHECKPOINT_BYTES,
    Churn,
    connect,
    data_of,
    files_of,
    flip,
    found_small,
    last_words,
    rely_on,
    wait_for_output,
)
from tests.real.support import (
    PATIENCE_S,
    brief,
    error_of,
    fides,
    found,
    reserve_ports,
    running,
    without_progress,
)
from tests.real.wire import Wire

FIXED = {b"fixed/%d" % n: b"%4d" % n * 250 for n in range(100)}


def back_up(folder, file):
    return fides("backup", file, "--cluster", folder, "--timeout", PATIENCE_S).stdout


def restore(file, folder, *options, **how):
    fides("restore", file, folder, "--base-port", reserve_ports(), *options, **how)
    return folder


@pytest.fixture(scope="module")
def taken(tmp_path_factory):
    """A backup of the disk store, taken under load with one replica down."""
    root = tmp_path_factory.mktemp("taken")
    folder, file = found_small(root / "cluster", clients=[("app", "write")]), root / "backup"
    with running(folder) as cluster, connect(folder) as db:
        db.put_many(FIXED)
        with Churn(folder) as load:
            cluster.kill(0)
            load.goes_on()
            pairs, count = dict(load.pairs), max(load.counts)
            assert f"to {file}" in back_up(folder, file)
            load.goes_on()
    assert {path.name for path in root.iterdir()} == {"cluster", "backup"}
    return SimpleNamespace(folder=folder, file=file, pairs=pairs, count=count)


def test_a_restored_cluster_has_every_acknowledged_write_and_a_new_identity(taken, tmp_path):
    folder = restore(taken.file, tmp_path / "new", "--signed-by", taken.folder)
    old, new = Cluster.load(taken.folder).epoch, Cluster.load(folder).epoch
    old_keys = {party.key for party in (*old.members, *old.clients)}
    assert new.cluster != old.cluster and not old_keys & {
        p.key for p in (*new.members, *new.clients)
    }
    assert [(c.name, c.role) for c in new.clients] == [("client", "admin"), ("app", "write")]

    shutil.rmtree(data_of(folder, 1))  # It never sees the backup, except through its peers.
    with running(folder) as cluster, connect(folder) as db:
        former = kv.Client(folder, key=taken.folder / "client.key", timeout=PATIENCE_S)
        with former, pytest.raises(Rejected, match="not a listed client's"):
            former.get(b"count")
        count = db.incr(b"count")
        assert count > taken.count
        wait_for_output(cluster, 1, "installed the snapshot")
        rely_on(cluster, 1)
        assert dict(db.scan(b"fixed/")) == FIXED
        churned = dict(db.scan(b"churn/"))
        assert all(churned[key] >= value for key, value in taken.pairs.items())
        assert db.incr(b"count") == count + 1


def test_the_memory_store_survives_two_generations_of_backups_and_a_new_size(tmp_path):
    folder = found_small(tmp_path / "first", replicas=1, store="memory")
    with running(folder), connect(folder) as db:
        db.put_many(FIXED)
        back_up(folder, tmp_path / "one")
        db.put(b"after", b"the backup")
    folder = restore(tmp_path / "one", tmp_path / "second", "--replicas", 3)
    with running(folder) as cluster, connect(folder) as db:
        db.put(b"second", b"generation")
        cluster.kill(2)
        shutil.rmtree(data_of(folder, 2))
        cluster.start(2)
        rely_on(cluster, 2)
        back_up(folder, tmp_path / "two")
    folder = restore(tmp_path / "two", tmp_path / "third", "--replicas", 1)
    with running(folder) as cluster, connect(folder) as db:
        assert dict(db.scan(b"")) == FIXED | {b"second": b"generation"}
        cluster.kill(0)
        for path in files_of(folder, 0, "snapshot-*"):
            path.unlink()
        cluster.start(0)
        assert "snapshot-* is missing" in last_words(cluster, 0)


@pytest.fixture
def ledger(tmp_path):
    shutil.copy(Path(__file__).with_name("ledger.py"), tmp_path)
    options = "--app", "ledger:Ledger", "--client", "app:write"
    with running(found(tmp_path / "old", *options, replicas=1, cwd=tmp_path)) as cluster:
        yield cluster


def test_only_an_administrator_backs_up_a_users_application_and_it_is_restored(ledger, tmp_path):
    with fides_bft.Client(ledger.folder, timeout=PATIENCE_S) as client:
        client.submit(b"add 41")
    file, key = tmp_path / "backup", ledger.folder / "app.key"
    assert "needs admin" in error_of("backup", file, "--cluster", ledger.folder, "--key-file", key)
    for message in (GetCheckpointStatus(), GetBlock(bytes(32), 0)):
        with Wire(ledger.folder, "app.key") as wire:
            wire.greet().send(message)
            assert "needs the role admin" in wire.refusal()
    assert not file.exists()

    back_up(ledger.folder, file)
    assert file.stat().st_mode & 0o077 == 0
    folder = restore(file, tmp_path / "new", cwd=tmp_path)
    with running(folder), fides_bft.Client(folder, timeout=PATIENCE_S) as client:
        assert client.submit(b"add 1") == b"42"


@pytest.mark.parametrize("end", ["the cluster stops", "sigterm"])
def test_a_backup_that_cannot_finish_ends_and_leaves_nothing(tmp_path, spawn, end):
    (tmp_path / "stuck.py").write_text(
        "import time\n"
        "from fides_bft.server.apps import Null\n"
        "class Stuck(Null):\n"
        "    def freeze(self):\n"
        "        print('endless')\n"
        "        return iter(lambda: time.sleep(0.01) or bytes(50_000), None)\n"
    )
    folder = found_small(tmp_path / "cluster", 1, app="stuck:Stuck", app_path=str(tmp_path))
    (target := tmp_path / "backups").mkdir()
    with running(folder) as cluster:
        backup = spawn("backup", target / "file", "--cluster", folder, "--timeout", 5)
        wait_for_output(cluster, 0, "endless")
        if end == "sigterm":
            os.kill(backup.pid, signal.SIGTERM)
            assert backup.wait() != 0 and "Traceback" not in backup.stderr
    if end != "sigterm":
        assert backup.wait() == 1 and "no replica" in brief(without_progress(backup.stderr))
    assert not any(target.iterdir())


def test_a_backup_never_writes_over_a_file(stopped, tmp_path):
    (file := tmp_path / "file").write_text("precious")
    assert "exists already" in error_of("backup", file, "--cluster", stopped)
    assert file.read_text() == "precious"


# Backups that must be refused


def reseal(file, signers, named):
    """Replace the votes with those of `signers`, which maps a member's index to a replica's folder,
    and say that the backup is of the cluster `named`.
    """
    cluster = Cluster.load(named)
    with closing(RealFile(file)) as opened:
        checkpoint = read_trailer(opened, "").certificate.checkpoint
        statement = checkpoint.statement(cluster.epoch)
        votes = {
            cluster.epoch.members[index].key: files.read_key(home / IDENTITY_FILE).sign(statement)
            for index, home in signers.items()
        }
        trailer = Trailer(Certificate.of(checkpoint, cluster.epoch, votes), cluster.epoch)
        SnapshotFile(opened, "", block_bytes(CHECKPOINT_BYTES)).seal(trailer)


def refusal(file, *options):
    before = set(file.parent.iterdir())
    error = error_of("restore", file, file.parent / "new" / "cluster", *options)
    assert str(file) in error and set(file.parent.iterdir()) == before
    return error


@pytest.fixture
def copy(taken, tmp_path):
    return Path(shutil.copy(taken.file, tmp_path))


def test_a_flipped_bit_is_refused(copy):
    flip(copy, copy.read_bytes().index(FIXED[b"fixed/77"]))
    assert "is damaged near byte" in refusal(copy)


@pytest.mark.parametrize("kept", [0, -1])
def test_a_truncated_backup_is_refused(copy, kept):
    copy.write_bytes(copy.read_bytes()[:kept])
    assert "cut short" in refusal(copy)


def test_a_newer_format_is_refused(copy):
    copy.write_bytes(file_header.make(MAGIC, bytes(32), 3) + copy.read_bytes()[file_header.SIZE :])
    assert "upgrade Fides" in refusal(copy)


def test_one_members_signature_is_not_enough(taken, copy):
    home = taken.folder / "replica-1"
    reseal(copy, {0: home, 1: home}, named=taken.folder)
    assert "has a damaged certificate" in refusal(copy)


def test_signed_by_refuses_what_other_members_signed(taken, copy, tmp_path):
    other = found_small(tmp_path / "other")
    assert "is not signed by the members" in refusal(copy, "--signed-by", other)
    reseal(copy, {i: other / f"replica-{i}" for i in range(3)}, named=other)
    assert "is not signed by the members" in refusal(copy, "--signed-by", taken.folder)
    restore(copy, tmp_path / "new", "--signed-by", other)


def test_a_replicas_own_snapshot_serves_too(taken, tmp_path):
    snapshot = Path(shutil.copy(files_of(taken.folder, 1, "snapshot-*")[-1], tmp_path))
    restore(snapshot, tmp_path / "new", "--signed-by", taken.folder / "cluster.toml")


def test_a_restore_that_runs_out_of_disk_says_so_and_leaves_nothing(taken, tmp_path):
    arguments = "restore", taken.file, tmp_path / "new" / "cluster"
    error = error_of(*arguments, file_bytes=CHECKPOINT_BYTES // 2)
    assert "too large" in error and not any(tmp_path.iterdir())


def test_a_backup_of_protocol_version_2_has_a_format_that_the_first_release_refuses_by_name(copy):
    content = copy.read_bytes()
    assert content.startswith(
        file_header.make(MAGIC, file_header.read_owner(content, MAGIC, ""), 2)
    )
