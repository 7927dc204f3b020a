"""An application that takes its time, or raises what it should not."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fides_bft
from fides_bft import ApplicationError, limits
from tests.real.support import PATIENCE_S, found, running, status, wait_for, wait_until_level


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    project = tmp_path_factory.mktemp("project")
    shutil.copy(Path(__file__).with_name("ledger.py"), project)
    options = "--app", "ledger:Ledger", "--client", "auditor:read"
    with running(found(project / "cluster", *options, cwd=project)) as cluster:
        yield cluster


def logged(cluster, words):
    return [cluster.log_path(index).read_text().count(words) for index in range(3)]


def test_a_slow_query_runs_once_while_links_stay_up_and_status_names_it(cluster, tmp_path):
    folder, gate, seen = cluster.folder, tmp_path / "gate", []
    broken = logged(cluster, "no link to")

    def has_outlasted_a_silent_link():
        seen[:] = [row["slow_call"] or "" for row in status(folder, PATIENCE_S)["replicas"]]
        words = "a query of client auditor has run for "
        times_s = [int(each.removeprefix(words)[:-2]) for each in seen if words in each]
        return len(times_s) == 3 and min(times_s) > limits.SILENCE_S + 1

    auditor = fides_bft.Client(folder, key=folder / "auditor.key", timeout=PATIENCE_S)
    with auditor, ThreadPoolExecutor() as pool:
        call = pool.submit(auditor.query, b"wait-for %b" % bytes(gate))
        try:
            wait_for(has_outlasted_a_silent_link, lambda: f"a named slow call, among {seen}")
        finally:
            gate.touch()
        assert call.result() == auditor.query(b"total")
    wait_until_level(folder)
    assert logged(cluster, "no link to") == broken
    assert logged(cluster, "slow: a query of client auditor took") == [1, 1, 1]
    assert "auditor took" in status(folder)["replicas"][0]["slow_call"]

    cluster.kill(2)
    cluster.start(2)
    wait_until_level(folder)
    assert logged(cluster, "waiting for the gate") == [1, 1, 1]


@pytest.mark.parametrize("name", ["PermissionError", "SystemExit", "KeyboardInterrupt"])
def test_no_class_of_error_stops_a_replica(cluster, name):
    with fides_bft.Client(cluster.folder, timeout=PATIENCE_S) as client:
        for call in (client.submit, client.query):
            with pytest.raises(ApplicationError, match=name):
                call(b"raise %b" % name.encode())
    wait_until_level(cluster.folder)


def test_a_halt_during_a_requested_stop_is_still_a_halt(cluster, tmp_path, spawn):
    found(tmp_path, "--app", "ledger:Ledger", replicas=1, cwd=cluster.folder.parent)
    replica = spawn("start", tmp_path / "replica-0")
    with ThreadPoolExecutor() as pool, fides_bft.Client(tmp_path, timeout=PATIENCE_S) as client:
        pool.submit(client.submit, b"stop-and-fill-the-disk")
        assert replica.wait() == 1 and "the disk is full" in replica.stderr


def test_status_answers_through_a_slow_snapshot_and_names_it(cluster, tmp_path, spawn):
    folder, gate = tmp_path / "solo", tmp_path / "gate"
    found(folder, "--app", "ledger:Ledger", replicas=1, cwd=cluster.folder.parent)
    spawn("start", folder / "replica-0")
    with fides_bft.Client(folder, timeout=PATIENCE_S) as client:
        client.submit(b"snapshot-after %b" % bytes(gate))
    backup = spawn("backup", tmp_path / "backup", "--cluster", folder)

    def is_named():
        return "snapshot has run for" in (status(folder)["replicas"][0]["slow_call"] or "")

    try:
        wait_for(is_named, "the snapshot to be named", patience_s=20)
    finally:
        gate.touch()
    assert backup.wait() == 0
