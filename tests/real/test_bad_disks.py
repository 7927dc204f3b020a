"""Torn, damaged, full and misplaced data. Three replicas repair it, and one refuses."""

import re
import resource
import shutil

import pytest

from fides_bft import ApplicationError, OutcomeUnknown, kv, limits
from fides_bft.admin.local import LocalCluster
from fides_bft.storage import file_header, snapshot_file, wal
from tests.real.durability import (
    Churn,
    connect,
    data_of,
    files_of,
    flip,
    found_small,
    has_pruned,
    last_words,
    numbers_of,
    output_of,
    rely_on,
    request_checkpoint,
    stop,
    wait_for_output,
    wait_for_snapshot,
)
from tests.real.support import PATIENCE_S, error_of, running, wait_for, wait_until_level

PAIRS = {b"fixed/%02d" % n: b"%4d" % n * 250 for n in range(40)}
LAST = {b"last": b"only the log has this"}


def fill(cluster):
    """Leave every replica with two snapshots, a pruned log, and a write that is in neither."""
    folder, replicas = cluster.folder, range(len(cluster.names))
    with connect(folder) as db:
        while not all(has_pruned(folder, index) for index in replicas):
            db.put_many(PAIRS)
        position = request_checkpoint(folder)
        for index in replicas:
            wait_for_snapshot(folder, index, position)
        db.put_many(LAST)
        db.get(b"last")


def contents(folder):
    with connect(folder) as db:
        return dict(db.scan(b"fixed/")) | dict(db.scan(b"last"))


# Ways to spoil the data of replica 0. Those that spoil a file return it.


def tear_the_log(folder):
    path = files_of(folder, 0, "log-*")[-1]
    content = path.read_bytes()
    with path.open("ab") as file:  # A record's first bytes, where the next one would have gone.
        file.truncate(len(content.rstrip(b"\0")) + 8)
        file.write(content[file_header.SIZE : file_header.SIZE + 20])


def damage_the_log(folder):
    path = next(p for p in files_of(folder, 0, "log-*") if LAST[b"last"] in p.read_bytes())
    flip(path, path.read_bytes().index(LAST[b"last"]))
    return path


def damage_a_snapshot(folder, which=-1):
    path = files_of(folder, 0, "snapshot-*")[which]
    flip(path, path.stat().st_size // 2)
    return path


def lose_the_store(folder):
    shutil.rmtree(data_of(folder, 0) / "store")


def damage_the_stores_manifest(folder):
    for path in files_of(folder, 0, "store/MANIFEST-*"):
        path.write_bytes(path.read_bytes()[:40])


def damage_the_stores_tables(folder, marker):
    """Not in the history, where a value follows its length in MessagePack, and opening reads it."""
    pattern = re.compile(rb"(?<!\xc5..)" + re.escape(marker), re.S)
    found = {path: pattern.search(path.read_bytes()) for path in files_of(folder, 0, "store/*.sst")}
    for path in filter(found.get, found):
        flip(path, found[path].start())
    assert any(found.values())


def damage_the_stores_notes(folder):
    damage_the_stores_tables(folder, b"progress/1")


# One replica


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = found_small(tmp_path_factory.mktemp("filled") / "cluster", replicas=1)
    with running(folder) as cluster:
        shutil.copytree(data_of(folder, 0), folder / "old-copy")
        fill(cluster)
    cluster.log_path(0).unlink()
    return folder


@pytest.fixture
def solo(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "cluster")


def refusal(folder):
    """It must be refused again: the first attempt may not have tidied the evidence away."""
    first = error_of("start", folder / "replica-0")
    error_of("start", folder / "replica-0")
    return first


@pytest.mark.parametrize(
    "spoils",
    [
        [tear_the_log],
        [damage_the_stores_manifest],
        [damage_the_stores_notes],
        [lose_the_store, damage_a_snapshot],
    ],
    ids=lambda spoils: spoils[-1].__name__,
)
def test_a_lone_replica_recovers_from_what_it_has_left(solo, spoils):
    for spoil in spoils:
        spoil(solo)
    with running(solo):
        assert contents(solo) == PAIRS | LAST


def test_a_lone_replica_refuses_a_damaged_log_and_starts_once_it_is_put_back(filled, solo):
    path = damage_the_log(solo)
    error = refusal(solo)
    assert f"{path} is damaged at byte" in error and "`fides restore`" in error
    shutil.copy(filled / path.relative_to(solo), path)
    with running(solo):
        assert contents(solo) == PAIRS | LAST


def test_a_lone_replica_with_no_sound_snapshot_refuses_and_keeps_them(solo):
    lose_the_store(solo)
    paths = [damage_a_snapshot(solo, which) for which in (0, 1)]
    damaged = {path.read_bytes() for path in paths}
    error = refusal(solo)
    assert f"{paths[-1]} is damaged" in error and "`fides restore`" in error
    kept = {path: path.read_bytes() for path in files_of(solo, 0, "*snapshot*")}
    assert set(kept.values()) == damaged and any(str(path) in error for path in kept)


def test_a_lone_replica_refuses_to_start_empty_after_a_wipe(solo):
    shutil.rmtree(data_of(solo, 0))
    error = refusal(solo)
    assert "log-* is missing" in error and "`fides restore`" in error


def test_a_lone_replica_refuses_a_log_that_is_older_than_its_state(solo):
    for path in files_of(solo, 0, "log-*"):
        path.unlink()
    shutil.copy(solo / "old-copy" / "log-0000000000-0000000001", data_of(solo, 0))
    error = refusal(solo)
    assert "log-*" in error and "old copy" in error and "`fides restore`" in error


@pytest.mark.parametrize(("kind", "magic"), [("log", wal.MAGIC), ("snapshot", snapshot_file.MAGIC)])
def test_a_newer_format_is_refused_and_left_as_it_is(solo, kind, magic):
    path = files_of(solo, 0, f"{kind}-*")[-1]
    content = path.read_bytes()
    owner = file_header.read_owner(content, magic, "")
    newer = file_header.make(magic, owner, file_header.VERSION + 1) + content[file_header.SIZE :]
    path.write_bytes(newer)
    error = error_of("start", solo / "replica-0")
    assert f"{path} has format 3" in error and "upgrade" in error and path.read_bytes() == newer


def test_damage_in_the_store_fails_a_read_and_stops_a_write_and_the_remedy_works(solo):
    damage_the_stores_tables(solo, PAIRS[b"fixed/20"])
    with LocalCluster(solo) as cluster:
        with kv.Client(solo, timeout=PATIENCE_S) as db, pytest.raises(ApplicationError):
            db.get(b"fixed/20")
        wait_for(lambda: "Delete that folder" in cluster.log_path(0).read_text(), "the remedy")
        with kv.Client(solo, timeout=0.5) as db:

            def has_stopped():
                with pytest.raises(OutcomeUnknown):
                    db.cas(b"fixed/20", b"something else", b"")
                return cluster.processes[0].poll() is not None

            wait_for(has_stopped, "the replica to stop")
        assert cluster.processes[0].returncode == 1
        cluster.kill(0)
        error = cluster.log_path(0).read_text().splitlines()[-1]
        assert str(data_of(solo, 0) / "store") in error and "Delete that folder" in error
        lose_the_store(solo)
        cluster.start(0)
        assert contents(solo) == PAIRS | LAST


def limit_files(cluster, index, size_bytes):
    resource.prlimit(cluster.processes[index].pid, resource.RLIMIT_FSIZE, (size_bytes, size_bytes))


def test_a_full_disk_stops_a_replica_before_it_acknowledges(solo):
    with running(solo) as cluster, kv.Client(solo, timeout=2) as db:
        assert contents(solo) == PAIRS | LAST
        limit_files(cluster, 0, limits.VALUE_BYTES // 2)

        def has_stopped():
            with pytest.raises(OutcomeUnknown):
                db.put(b"fixed/too large", bytes(limits.VALUE_BYTES))
            return cluster.processes[0].poll() is not None

        wait_for(has_stopped, "the replica to stop")
        error = last_words(cluster, 0)
        assert f"cannot write {data_of(solo, 0)}/log-" in error and "Mend the disk" in error
        cluster.start(0)
        assert contents(solo) == PAIRS | LAST


@pytest.mark.parametrize("store", ["disk", "memory"])
def test_a_disk_that_fills_under_a_snapshot_or_the_store_loses_nothing(tmp_path, store):
    folder = found_small(tmp_path / "cluster", replicas=1, store=store)
    pairs = {b"%d" % n: b"%4d" % n * 4000 for n in range(24)}
    with running(folder) as cluster, connect(folder) as db:
        limit_files(cluster, 0, 256 * limits.KIB)  # Any segment of the log fits.
        with kv.Client(folder, timeout=1) as hasty:
            acknowledged = {}

            def has_stopped():
                for key, value in pairs.items():
                    try:
                        hasty.put(key, value)
                    except OutcomeUnknown:
                        break
                    acknowledged[key] = value
                return cluster.processes[0].poll() is not None

            wait_for(has_stopped, "the replica to stop")
        error = last_words(cluster, 0)
        assert "too large" in error and "log-" not in error and "restart" in error
        cluster.start(0)
        assert acknowledged and db.get_many(acknowledged) == list(acknowledged.values())


# Three replicas


def test_a_replica_is_repaired_by_its_peers_after_each_kind_of_loss(tmp_path):
    folder = found_small(tmp_path / "cluster")
    data, old = data_of(folder, 0), tmp_path / "old"

    def lose_all_state(folder):
        lose_the_store(folder)
        for which in range(len(numbers_of(folder, 0, "snapshot"))):
            damage_a_snapshot(folder, which)

    def put_back_an_old_copy(folder):
        shutil.rmtree(data)
        shutil.copytree(old, data)

    shutil.copytree(data, old)
    with running(folder) as cluster:
        fill(cluster)
        for spoil, sign in [
            (damage_the_log, "going on despite damage"),
            (lose_all_state, "installed the snapshot"),
            (put_back_an_old_copy, "installed the snapshot"),
            (lambda _: shutil.rmtree(data), "installed the snapshot"),
        ]:
            wait_until_level(folder)
            stop(cluster, 0)
            spoil(folder)
            cluster.log_path(0).unlink()
            cluster.start(0)
            wait_for_output(cluster, 0, sign)
            rely_on(cluster, 0)
            assert contents(folder) == PAIRS | LAST
            cluster.start(1)


def test_the_others_go_on_while_one_disk_is_full_and_it_catches_up_once_mended(tmp_path):
    folder = found_small(tmp_path / "cluster")
    with running(folder) as cluster:
        with Churn(folder) as load:
            limit_files(cluster, 0, 16 * limits.KIB)
            assert "too large" in last_words(cluster, 0)
            for peer in (1, 2):
                past = numbers_of(folder, peer, "log")[-1] + 1
                load.until(lambda p=peer, s=past: has_pruned(folder, p, s), "the log to be pruned")
            cluster.start(0)
            load.until(lambda: "installed the snapshot" in output_of(cluster, 0), "a transfer")
        rely_on(cluster, 0)
        load.check(folder)
