"""Pruning, state transfer and the divergence alarm."""

import re
import shutil
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest

import fides_bft
from fides_bft import limits
from fides_bft.admin.local import LocalCluster
from tests.real.durability import (
    CHECKPOINT_BYTES,
    Churn,
    connect,
    data_of,
    files_of,
    found_small,
    has_pruned,
    last_words,
    numbers_of,
    output_of,
    request_checkpoint,
    stop,
    wait_for_output,
    wait_for_snapshot,
)
from tests.real.support import PATIENCE_S, running, wait_for, wait_until_level


def used_bytes(folder, index):
    total = 0
    for path in data_of(folder, index).iterdir():
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def test_disk_use_levels_off_and_a_restart_begins_at_a_snapshot(tmp_path):
    folder = found_small(tmp_path / "cluster", store="memory")
    bound_bytes, value_bytes = 10 * CHECKPOINT_BYTES, CHECKPOINT_BYTES // 4
    with running(folder) as cluster, connect(folder) as db:
        for number in range(2 * bound_bytes // value_bytes):
            # It fills the log, and not the store's history, which has a bound of its own.
            assert not db.cas(b"key", bytes(value_bytes), None)
            db.put(b"key", value := b"%d" % number)
        wait_until_level(folder)
        for index in range(3):
            wait_for(lambda i=index: used_bytes(folder, i) < bound_bytes, "the disk to be freed")
            cluster.kill(index)
        newest = [numbers_of(folder, index, "snapshot")[-1] for index in range(3)]
        for index in range(3):
            cluster.start(index)
        assert db.get(b"key") == value
        for index in range(3):
            wait_for_output(cluster, index, "(?s)serving at.*serving at")
            started = re.findall(r"from commit (\d+)", output_of(cluster, index))[-1]
            assert int(started) >= newest[index] and has_pruned(folder, index)
        wait_until_level(folder)


@pytest.mark.parametrize("store", ["disk", "memory"])
def test_a_replica_left_behind_takes_a_snapshot_larger_than_a_frame_under_load(tmp_path, store):
    folder = found_small(tmp_path / "cluster", store=store, checkpoint_bytes=limits.MIB)
    count = limits.FRAME_BYTES // limits.VALUE_BYTES + 1
    bulk = {b"bulk/%d" % n: Random(n).randbytes(limits.VALUE_BYTES) for n in range(count)}
    with running(folder) as cluster, connect(folder) as db:
        db.put(b"deleted", b"while it was away")
        wait_until_level(folder)
        stop(cluster, 2)
        db.delete(b"deleted")
        for pair in bulk.items():
            db.put(*pair)
        with Churn(folder) as load:
            for _ in range(limits.SNAPSHOTS):
                position = request_checkpoint(folder)
                for index in (0, 1):
                    wait_for_snapshot(folder, index, position)
            load.until(lambda: has_pruned(folder, 0) and has_pruned(folder, 1), "pruning")
            cluster.start(2)
            load.until(lambda: "installed the snapshot" in output_of(cluster, 2), "a transfer")
            assert files_of(folder, 2, "snapshot-*")[-1].stat().st_size > limits.FRAME_BYTES
            cluster.kill(0)  # From here on, every write needs the one that caught up.
            load.goes_on()
            cluster.kill(2)
            cluster.start(2)
            load.goes_on()
        load.check(folder)
        assert dict(db.scan(b"bulk/")) == bulk and db.get(b"deleted") is None
        wait_until_level(folder, [1, 2])


# Divergence


@pytest.fixture
def careless(tmp_path, monkeypatch):
    """Starts replicas of an application that iterates over a set, each with the given hash seed."""
    shutil.copy(Path(__file__).with_name("careless.py"), tmp_path)
    folder = found_small(
        tmp_path / "cluster",
        app="careless:Tags",
        app_path=str(tmp_path),
        checkpoint_bytes=limits.CHECKPOINT_BYTES,
    )
    cluster = LocalCluster(folder)
    with fides_bft.Client(folder, timeout=PATIENCE_S) as client:

        def start(*seeds):
            for index, seed in enumerate(seeds):
                monkeypatch.setenv("PYTHONHASHSEED", str(seed))
                cluster.start(index)
            client.submit(b"add a b c d e f g h i j k l")
            wait_until_level(folder)
            return cluster, client

        try:
            yield start
        finally:
            cluster.stop()


def test_a_replica_whose_results_differ_stops_at_that_commit_and_the_others_go_on(careless):
    cluster, client = careless(1, 2, 1)
    position = int(client.submit(b"list").split()[0])
    client.submit(b"add m")
    error = last_words(cluster, 1)
    assert f"diverged: at commit {position} " in error
    assert "replica-0, replica-2 differ in their results" in error and "deterministic" in error
    assert client.submit(b"add n") == b"14"
    wait_until_level(cluster.folder, [0, 2])


def test_a_replica_whose_snapshot_differs_stops_at_that_commit_and_the_others_go_on(careless):
    cluster, client = careless(2, 1, 1)
    position = request_checkpoint(cluster.folder)
    error = last_words(cluster, 0)
    assert f"diverged: at commit {position} " in error
    assert "replica-1, replica-2 differ in their snapshots" in error
    assert client.submit(b"add m") == b"13"
    wait_for_output(cluster, 1, f"checkpoint at commit {position}\n")
    assert not files_of(cluster.folder, 0, "snapshot-*")


def test_results_that_depend_on_the_process_are_never_believed(careless):
    cluster, _ = careless(1, 1, 1)
    impatient = fides_bft.Client(cluster.folder, timeout=2)
    with impatient, pytest.raises(fides_bft.OutcomeUnknown):
        impatient.submit(b"pid")
    errors = {last_words(cluster, index).partition(" this replica")[0] for index in range(3)}
    assert len(errors) == 1 and "diverged: at commit" in errors.pop()
