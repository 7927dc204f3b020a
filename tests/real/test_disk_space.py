"""Deleted data gives its disk space back with no operator, and the cluster then falls silent."""

import os
import time
from contextlib import suppress

import pytest

from fides_bft import limits
from tests.real.durability import connect, data_of, found_small, stop
from tests.real.support import running, status, wait_for, wait_until_level

VALUES = 48
SHORTER = f"""
from fides_bft import limits
limits.RECLAIM_QUIET_S = 1
limits.RECLAIM_CHECKPOINTS = 20
limits.HISTORY_BYTES = {limits.MIB}
"""


def used_bytes(folder, index):
    total = 0
    for root, _, names in os.walk(data_of(folder, index)):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.lstat(f"{root}/{name}").st_size
    return total


@pytest.mark.long
def test_the_store_the_snapshots_and_the_log_shrink_even_across_a_restart(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SHORTER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    folder = found_small(tmp_path / "cluster", checkpoint_bytes=8 * limits.MIB, horizon_rounds=32)
    with running(folder) as cluster, connect(folder) as db:
        for number in range(VALUES):
            db.put(b"%d" % number, os.urandom(limits.MIB))
        assert used_bytes(folder, 0) > VALUES * limits.MIB
        assert db.transact(delete=[b"%d" % number for number in range(1, VALUES)])
        stop(cluster, 2)
        cluster.start(2)

        def sizes():
            return [used_bytes(folder, index) // limits.MIB for index in range(3)]

        wait_for(lambda: max(sizes()) < VALUES // 2, lambda: f"less than {sizes()} MiB")
        seen_s = {}

        def is_still():
            commits = tuple(row["commit"] for row in status(folder)["replicas"])
            return time.monotonic() - seen_s.setdefault(commits, time.monotonic()) > 3

        wait_for(is_still, "the commits to end")
        wait_until_level(folder)
        assert [key for key, _ in db.scan(b"")] == [b"0"]
