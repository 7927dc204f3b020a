"""`fides restore --unverified`: a new cluster from the folder of one stopped replica."""

import re
import shutil
import signal
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fides_bft import Client, kv
from fides_bft.base.address import Address
from fides_bft.cluster import files
from fides_bft.cluster.config import Cluster
from tests.real.durability import (
    Churn,
    connect,
    files_of,
    flip,
    found_small,
    has_pruned,
    request_checkpoint,
    stop,
    wait_for_snapshot,
)
from tests.real.support import (
    PATIENCE_S,
    ROOT,
    error_of,
    fides,
    reserve_ports,
    running,
    wait_for,
    wait_until_level,
)
from tests.released.stock import Delivery, Stock

STEPS = {b"step/%d" % n: b"the value of step %d" % n for n in range(6)}


def everything_in(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in (folder, *folder.rglob("*"))
    }


def restore(home, new, *options, **how):
    before = everything_in(home)
    options = "--unverified", "--base-port", reserve_ports(), *options
    result = fides("restore", home, new, *options, **how)
    assert everything_in(home) == before
    assert "Nothing was verified" in result.stdout and not list(new.glob("tmp*"))
    return result


def contents(folder, key=None):
    with running(folder), kv.Client(folder, key=key, timeout=PATIENCE_S) as db:
        return dict(db.scan())


def unpack(name, tmp_path):
    with tarfile.open(ROOT / "tests" / "released" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / name


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """One replica, killed with a snapshot of the first step and the others in its log alone."""
    folder = found_small(tmp_path_factory.mktemp("filled") / "old", replicas=1)
    with running(folder) as cluster, connect(folder) as db:
        for number, (key, value) in enumerate(STEPS.items()):
            db.put(key, value)
            if not number:
                wait_for_snapshot(folder, 0, request_checkpoint(folder))
        cluster.kill(0)
    return folder


@pytest.fixture
def old(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "old")


def test_one_replica_yields_its_commits_and_the_write_that_it_could_not_commit(tmp_path):
    old, new = found_small(tmp_path / "old"), tmp_path / "new"
    with running(old) as cluster:
        with Churn(old) as load:
            load.until(lambda: has_pruned(old, 0), "the log to be pruned")
        assert "in use" in error_of("restore", old / "replica-0", new, "--unverified")
        with ThreadPoolExecutor() as pool, connect(old) as db:
            db.get(b"count")
            wait_until_level(old)
            for index in (1, 2):
                cluster.processes[index].send_signal(signal.SIGSTOP)
            pool.submit(db.put, b"last", b"never committed")
            wait_for(
                lambda: b"never committed" in files_of(old, 0, "log-*")[-1].read_bytes(),
                "the write to be proposed",
            )
            for index in range(3):
                cluster.kill(index)
    assert "1 applied, 0 left" in restore(old / "replica-0", new, "--replicas", 1).stdout
    with running(new), connect(new) as db:
        load.check(new)
        assert db.get(b"last") == b"never committed"


@pytest.mark.parametrize(
    "home",
    [
        "disk/replica-1",
        pytest.param("disk/replica-0", marks=pytest.mark.long),
        pytest.param("plain/replica-3", marks=pytest.mark.long),
    ],
)
def test_the_releases_data_is_recovered_across_epochs_with_its_latest_clients(tmp_path, home):
    home, new = unpack(home, tmp_path), tmp_path / "new"
    restore(home, new)
    before, after = Cluster.load(home).epoch, Cluster.load(new).epoch
    assert {(c.name, c.role) for c in before.clients} == {(c.name, c.role) for c in after.clients}
    assert len(before.members) == len(after.members)
    assert not before.parties.keys() & after.parties.keys()
    assert contents(new, new / "later.key") == {b"text": b"two", b"\xff\x00": b"", b"count": b"8"}


@pytest.mark.long
def test_a_replicated_object_is_recovered(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    restore(unpack("objects/replica-0", tmp_path), new := tmp_path / "new")
    with running(new), Stock.connect(new, timeout=PATIENCE_S) as stock:
        assert stock.everything()["plums"] == Delivery(4, "client")


def test_an_application_in_the_replicas_folder_is_found_there_under_rejoin(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    found_small(old, replicas=1, app="ledger:Ledger", restart="rejoin")
    shutil.copy(Path(__file__).with_name("ledger.py"), old / "replica-0")
    with running(old), Client(old, timeout=PATIENCE_S) as client:
        client.submit(b"add 7")
    shutil.rmtree(old / "replica-0" / "__pycache__", ignore_errors=True)
    restore(old / "replica-0", new, env={"PYTHONDONTWRITEBYTECODE": ""})
    with running(new), Client(new, timeout=PATIENCE_S) as client:
        assert client.submit(b"add 1") == b"8"


@pytest.mark.long
def test_a_cluster_that_was_itself_restored_is_recovered_again(old, tmp_path):
    second, third = tmp_path / "second", tmp_path / "third"
    restore(old / "replica-0", second)
    with running(second) as cluster, connect(second) as db:
        db.put(b"more", b"1")
        stop(cluster, 0)
    restore(second / "replica-0", third)
    assert contents(third) == STEPS | {b"more": b"1"}

    shutil.rmtree(second / "replica-0" / "data" / "store")
    files_of(second, 0, "snapshot-*")[0].unlink()
    error = error_of("restore", second / "replica-0", tmp_path / "a" / "b", "--unverified")
    assert "yields no commit" in error and not (tmp_path / "a").exists()


def test_a_damaged_log_yields_what_precedes_the_damage_and_says_so(old, tmp_path):
    log = files_of(old, 0, "log-*")[-1]
    flip(log, log.read_bytes().index(STEPS[b"step/3"]))
    result = restore(old / "replica-0", tmp_path / "new", exits=3)
    assert "part of the data" in result.stdout and re.search(r"applied, 2 left", result.stdout)
    assert f"{log} is damaged at byte" in result.stderr
    assert contents(tmp_path / "new") == dict(list(STEPS.items())[:3])


def test_a_missing_log_is_not_passed_off_as_an_empty_one(old, tmp_path):
    files_of(old, 0, "log-*")[0].unlink()
    assert "log-* is missing" in restore(old / "replica-0", tmp_path / "new", exits=3).stderr


@pytest.mark.long
def test_a_damaged_store_and_snapshot_cost_nothing_while_the_log_is_whole(old, tmp_path):
    for path in files_of(old, 0, "store/MANIFEST-*") + files_of(old, 0, "snapshot-*"):
        path.write_bytes(path.read_bytes()[:40])
    options = "--unverified", "--base-port", reserve_ports()
    output = fides("restore", old / "replica-0", tmp_path / "new", *options).stdout
    assert f"{files_of(old, 0, 'snapshot-*')[0]} is damaged" in output
    assert contents(tmp_path / "new") == STEPS


def test_each_misuse_is_told_apart_and_leaves_nothing(old, tmp_path):
    home, new, snapshot = old / "replica-0", tmp_path / "new", files_of(old, 0, "snapshot-*")[0]
    before = everything_in(old)
    assert "Add --unverified" in error_of("restore", home, new)
    assert "is a cluster's folder" in error_of("restore", old, new, "--unverified")
    assert "leave it out" in error_of("restore", snapshot, new, "--unverified")
    both = "--unverified", "--signed-by", old
    assert "cannot go with --unverified" in error_of("restore", home, new, *both, exits=2)
    assert "must stay as it is" in error_of("restore", home, home / "new", "--unverified")
    with files.locked(home):
        assert "in use" in error_of("restore", home, new, "--unverified")
    assert "too large" in error_of("restore", home, new, "--unverified", file_bytes=1024)
    assert everything_in(old) == before and not new.exists()


@pytest.mark.long
def test_replay_follows_an_upgrade_of_the_protocol(tmp_path):
    old, new = unpack("disk", tmp_path), tmp_path / "new"
    port = reserve_ports()
    for path in old.rglob("cluster.toml"):
        cluster = Cluster.load(path)
        moved = tuple(Address("127.0.0.1", port + index) for index in range(3))
        path.write_text(Cluster(cluster.epoch, moved).to_toml())
    with running(old), connect(old) as db:
        for index in (0, 1):
            fides("member", "upgrade", "--as", old / f"replica-{index}")
        wait_for(lambda: Cluster.load(old / "replica-0").epoch.protocol == 2, "the upgrade")
        db.put(b"upgraded", b"1")
        expected = dict(db.scan())
        wait_until_level(old)
    shutil.rmtree(old / "replica-0" / "data" / "store")
    restore(old / "replica-0", new, "--replicas", 1)
    assert contents(new) == expected
