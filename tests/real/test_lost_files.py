"""Data that goes from under a running replica. It must notice, and stop."""

import os
import shutil

import pytest

from fides_bft import OutcomeUnknown, kv
from tests.real.durability import (
    connect,
    data_of,
    files_of,
    found_small,
    last_words,
    rely_on,
    request_checkpoint,
    wait_for_snapshot,
)
from tests.real.support import running


def test_no_write_is_acknowledged_once_the_data_is_deleted(tmp_path):
    folder = found_small(tmp_path / "cluster", replicas=1)
    with running(folder) as cluster, kv.Client(folder, timeout=1) as hasty:
        with connect(folder) as db:
            db.put("before", "1")
        shutil.rmtree(data_of(folder, 0))
        with pytest.raises(OutcomeUnknown):
            hasty.put("after", "1")
        error = last_words(cluster, 0)  # Not that the store failed to close, which it also did.
        assert str(data_of(folder, 0)) in error and "was deleted or moved" in error


def test_idle_replicas_stop_too_and_go_on_once_their_files_are_back(tmp_path):
    folder = found_small(tmp_path / "cluster")
    with running(folder) as cluster:
        with connect(folder) as db:
            db.put("before", "1")
        wait_for_snapshot(folder, 1, request_checkpoint(folder))
        home, snapshot = folder / "replica-0", files_of(folder, 1, "snapshot-*")[-1]
        home.rename(tmp_path / "moved")
        os.truncate(snapshot, 10)
        assert f"{home}/data/" in last_words(cluster, 0)
        assert f"{snapshot} was cut short" in last_words(cluster, 1)
        (tmp_path / "moved").rename(home)
        for index in (0, 1):
            cluster.start(index)
        rely_on(cluster, 1)
        with connect(folder) as db:
            assert db.get(b"before") == b"1"
