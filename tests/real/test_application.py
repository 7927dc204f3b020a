"""A user's own state machine, loaded with `--app MODULE:CLASS`."""

import asyncio
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fides_bft
from fides_bft import ApplicationError, ConfigError, OutcomeUnknown, Rejected, kv, limits
from tests.real.support import (
    PATIENCE_S,
    brief,
    error_of,
    found,
    running,
    wait_for,
    wait_until_level,
)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The user's folder. Replicas run from another, and must still find the module."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copy(Path(__file__).with_name("ledger.py"), folder)
    (folder / "broken.py").write_text("raise ValueError('one\\ntwo\\nthree')")
    (folder / "script.py").write_text("import sys; sys.exit(0)")
    return folder


@pytest.fixture(scope="module")
def cluster(project):
    options = "--app", "ledger:Ledger", "--client", "auditor:read"
    with running(found(project / "cluster", *options, cwd=project)) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with fides_bft.Client(cluster.folder, timeout=PATIENCE_S) as client:
        yield client


@pytest.fixture
def total(client):
    return int(client.query(b"total"))


def test_a_query_sees_what_was_submitted(client, total):
    assert client.submit(b"add 5") == client.query(b"total") == b"%d" % (total + 5)


def test_submit_many_applies_in_order_and_gives_each_command_its_own_outcome(client, total):
    results = client.submit_many([b"add 1", b"fly", b"add x", bytearray(b"add 2")])
    assert [type(result) for result in results] == [bytes, Rejected, ApplicationError, bytes]
    assert [int(results[0]), int(results[3])] == [total + 1, total + 3]
    assert client.submit_many([]) == []


def test_the_asyncio_client_has_the_same_methods(cluster, total):
    async def main():
        async with fides_bft.AsyncClient(cluster.folder, timeout=PATIENCE_S) as client:
            with pytest.raises(Rejected, match="no such verb"):
                await client.submit(b"fly")
            first = await client.submit(b"add 1")
            return [first, *await client.submit_many([b"add 1"] * 2), await client.query(b"")]

    assert [int(result) - total for result in asyncio.run(main())] == [1, 2, 3, 3]


def test_commands_whose_results_overflow_a_reply_are_each_applied_once(client, total):
    results = client.submit_many([b"add-and-pad %d" % limits.MIB] * 11)
    assert [int(result.strip()) - total for result in results] == list(range(1, 12))
    assert int(client.query(b"total")) == total + 11


def test_the_context_has_the_position_the_clients_name_and_the_time(cluster, client):
    first, second = (json.loads(client.submit(b"context")) for _ in range(2))
    with fides_bft.Client(cluster.folder, key=cluster.folder / "auditor.key") as auditor:
        third = json.loads(auditor.query(b"context"))
    positions, names, times_ms = zip(first, second, third, strict=True)
    assert 0 < positions[0] < positions[1] < positions[2]
    assert names == ("client", "client", "auditor")
    assert list(times_ms) == sorted(times_ms)
    assert times_ms[2] == pytest.approx(1000 * time.time(), abs=3_600_000)


def test_a_rejection_reaches_the_caller_with_its_reason(client):
    with pytest.raises(Rejected, match=r"^no such verb: fly$"):
        client.submit(b"fly")


def test_another_exception_is_an_outcome_and_the_replicas_stay_equal(cluster, client, total):
    with pytest.raises(ApplicationError, match="raised KeyError"):
        client.submit(b"add-and-fail")
    assert int(client.query(b"total")) == total + 1
    wait_until_level(cluster.folder)
    assert 'raise KeyError(f"this differs' in cluster.log_path(0).read_text()


@pytest.mark.parametrize("command", [b"text", b"add-and-pad %d" % (limits.RESULT_BYTES + 1)])
def test_a_result_must_be_bytes_within_the_limit(client, command):
    with pytest.raises(ApplicationError, match=f"bytes, at most {limits.RESULT_BYTES}"):
        client.submit(command)


def test_commands_must_be_bytes_within_the_limits(client):
    with pytest.raises(TypeError, match="must be bytes"):
        client.submit("add 1")
    with pytest.raises(Rejected, match=str(limits.REQUEST_BYTES)):
        client.submit(bytes(limits.REQUEST_BYTES))
    with pytest.raises(Rejected, match=str(limits.REQUEST_COMMANDS)):
        client.submit_many([b""] * (limits.REQUEST_COMMANDS + 1))


def test_oserror_stops_that_replica_alone_and_a_restart_tries_again(
    cluster, client, total, tmp_path
):
    victim = cluster.processes[1]
    (tmp_path / f"full-{victim.pid}").touch()
    assert int(client.submit(b"add-on-disk %b" % bytes(tmp_path))) == total + 1
    assert victim.wait(PATIENCE_S) == 1
    last_words = brief(cluster.log_path(1).read_text().splitlines()[-1])
    assert "the ledger's disk is full" in last_words
    assert "restart this replica" in last_words

    assert int(client.submit(b"add 1")) == total + 2
    cluster.kill(1)
    cluster.start(1)
    wait_until_level(cluster.folder)


def test_the_key_value_clients_send_nothing_to_another_application(cluster):
    for kind in (kv.Client, kv.AsyncClient):
        with pytest.raises(ConfigError, match="runs ledger:Ledger"):
            kind(cluster.folder)
    assert "runs ledger:Ledger" in error_of("put", "k", "v", "--cluster", cluster.folder)


@pytest.mark.parametrize(
    ("app", "cause"),
    [
        ("ledger", "neither kv nor MODULE:CLASS"),
        ("absent:Ledger", "No module named 'absent'"),
        ("ledger:Absent", "no attribute 'Absent'"),
        ("ledger:Path", "not a subclass of fides_bft.StateMachine"),
        ("ledger:Unfinished", "lacks restore, snapshot"),
        ("broken:Ledger", "ValueError"),
        ("script:Ledger", "SystemExit"),
    ],
)
def test_init_refuses_an_application_that_cannot_run(project, tmp_path, app, cause):
    assert cause in error_of("init", tmp_path / "new", "--app", app, cwd=project)
    assert not (tmp_path / "new").exists()


def test_sigterm_stops_a_replica_whose_application_hangs(project, tmp_path, spawn):
    found(tmp_path, "--app", "ledger:Ledger", replicas=1, cwd=project)
    replica = spawn("start", tmp_path / "replica-0")
    with ThreadPoolExecutor() as pool, fides_bft.Client(tmp_path, timeout=PATIENCE_S) as client:
        call = pool.submit(client.submit, b"hang")
        wait_for(lambda: "hanging" in replica.stdout, "the command to be applied")
        replica.process.terminate()
        assert (replica.wait(5), replica.stderr) == (0, "")
        assert "ending by force" in replica.stdout
    with pytest.raises(OutcomeUnknown, match="closed with this call under way"):
        call.result()


def test_start_says_when_the_application_cannot_be_made(project, tmp_path):
    found(tmp_path, "--app", "ledger:NeedsArguments", replicas=1, cwd=project)
    assert "NeedsArguments() failed with TypeError" in error_of("start", tmp_path / "replica-0")
