"""What real replicas say of their storage, and that as many may fail as `status` says."""

import asyncio
import os
import time

import pytest

from fides_bft import kv, limits
from fides_bft.client.ops import status
from fides_bft.client.ops.poller import StatusPoller
from fides_bft.client.settings import Settings
from fides_bft.server.data_folder import DataFolder
from fides_bft.storage.snapshot_store import snapshot_name
from tests.real import support
from tests.real.support import PATIENCE_S, wait_for, wait_until_level
from tests.released import release

HOUR_S = 3600


def test_the_checkpoint_keeps_its_age_and_size_across_a_restart(launch, tmp_path):
    cluster = launch(replicas=1)
    folder = cluster.folder
    (row,) = wait_until_level(folder)
    assert (row["checkpoint"], row["checkpoint_age_s"], row["state_bytes"]) == (0, None, None)
    assert row["disk_bytes"] > 0
    with kv.Client(folder, timeout=PATIENCE_S) as db:
        db.put("key", os.urandom(100_000))
    support.run("backup", tmp_path / "backup", "--cluster", folder, "--timeout", PATIENCE_S)
    (row,) = wait_until_level(folder)
    snapshot = folder / "replica-0/data" / snapshot_name(row["checkpoint"])
    assert 100_000 < row["state_bytes"] == snapshot.stat().st_size < row["disk_bytes"]
    assert row["checkpoint_age_s"] < PATIENCE_S

    cluster.kill(0)
    then_s = time.time() - HOUR_S
    os.utime(snapshot, (then_s, then_s))
    cluster.start(0)
    (again,) = wait_until_level(folder)
    assert (again["checkpoint"], again["state_bytes"]) == (row["checkpoint"], row["state_bytes"])
    assert HOUR_S <= again["checkpoint_age_s"] < 2 * HOUR_S


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "options", "spare"),
    [
        (5, ("--spare-enclaves", 1), 2),
        (4, ("--trusted", "none"), 1),
        (3, ("--restart", "rejoin"), 1),
    ],
    ids=["spare enclaves", "none", "rejoin"],
)
def test_it_commits_after_as_many_failures_as_were_spare_and_no_more(launch, size, options, spare):
    cluster = launch(*options, replicas=size)

    def wait_until(*expected):
        def is_so():
            shown = support.status(cluster.folder)
            return (shown["ready"], shown["spare"], shown["degraded"]) == expected

        wait_for(is_so, f"{expected}")

    wait_until(True, spare, False)
    for index in range(spare):
        cluster.kill(index)
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        db.put("key", "value")
    wait_until(True, 0, True)
    cluster.kill(spare)
    wait_until(False, 0, True)


def test_the_page_asks_a_replica_of_the_first_release_only_what_it_knows(tmp_path, spawn):
    try:
        env = release.environment()
    except release.NoHistory as reason:
        pytest.skip(f"cannot install the release: {reason}")
    folder = tmp_path / "solo"
    support.fides("init", folder, "--replicas", 1, "--base-port", support.reserve_ports(), env=env)
    spawn("start", folder / "replica-0", env=env)
    wait_until_level(folder)

    async def look():
        poller = StatusPoller(Settings.load(folder, None, PATIENCE_S))
        try:
            return await poller.look()
        finally:
            await poller.close()

    def ready():
        return [member for member in asyncio.run(look()).members if not member.unready_reason]

    assert wait_for(ready, "it to be shown as ready")[0].details == status.FIRST_DETAILS


def test_the_disk_used_follows_links_and_counts_each_file_once(tmp_path):
    data, elsewhere = tmp_path / "data", tmp_path / "elsewhere"
    data.mkdir()
    elsewhere.mkdir()
    (elsewhere / "table").write_bytes(os.urandom(2**20))
    for link, target in [("store", elsewhere), ("twice", elsewhere), ("up", data), ("gone", "no")]:
        (data / link).symlink_to(target)
    assert 2**20 <= DataFolder(data).storage(0).disk_bytes < 2**21


def test_a_figure_that_cannot_be_had_is_unknown(tmp_path, monkeypatch):
    missing = DataFolder(tmp_path / "missing").storage(7)
    assert (missing.checkpoint_age_s, missing.state_bytes, missing.disk_bytes) == (None,) * 3
    monkeypatch.setattr(limits, "MEASURED_FILES", 3)
    for name in "abcd":
        (tmp_path / name).touch()
    assert DataFolder(tmp_path).storage(0).disk_bytes is None


def test_a_clock_that_was_set_back_gives_no_negative_age(tmp_path):
    (snapshot := tmp_path / snapshot_name(7)).touch()
    os.utime(snapshot, (time.time() + HOUR_S,) * 2)
    assert DataFolder(tmp_path).storage(7).checkpoint_age_s == 0
