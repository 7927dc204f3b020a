"""`fides put`, `get`, `delete`, `scan` and `status`."""

import json
import os
import pty
import subprocess
from pathlib import Path

import pytest

from fides_bft import kv, limits
from fides_bft.base import versions
from tests.real.support import (
    FIDES,
    PATIENCE_S,
    brief,
    error_of,
    fides,
    found,
    run,
    running,
    wait_until_level,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = found(tmp_path_factory.mktemp("cli") / "a cluster (é)", "--client", "reader:read")
    with running(folder):
        yield folder


@pytest.fixture
def at(folder):
    return "--cluster", folder, "--timeout", PATIENCE_S


@pytest.fixture
def db(folder):
    with kv.Client(folder, timeout=PATIENCE_S) as db:
        yield db


def test_put_get_and_delete_round_trip_and_a_missing_key_exits_with_1(at):
    assert fides("put", "clé", "two\nlines", *at).stdout == ""
    assert fides("get", "clé", *at).stdout == "two\nlines\n"
    assert fides("delete", "clé", *at).stdout == ""
    for command in ("get", "delete"):
        result = fides(command, "clé", *at, exits=1)
        assert result.stdout == ""
        assert "no key 'clé'" in brief(result.stderr)


def test_arguments_and_piped_values_are_bytes_whatever_the_locale(at, db):
    key, value = b"-caf\xc3\xa9\xff", b"\xfe\x1b[2J"
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": 0, "PYTHONCOERCECLOCALE": 0}
    fides("put", *at, "--", os.fsdecode(key), os.fsdecode(value), env=ascii_locale)
    assert db.get(key) == value
    assert os.fsencode(fides("get", *at, "--", os.fsdecode(key)).stdout) == value + b"\n"


def test_get_escapes_what_could_steer_a_terminal(at, db):
    db.put(b"terminal", b"\x1b[2J")
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb") as screen, os.fdopen(theirs, "wb") as terminal:
        command = [*FIDES, "get", "terminal", *map(str, at)]
        subprocess.run(command, stdout=terminal, check=True, timeout=2 * PATIENCE_S)
        assert screen.readline() == b"\\x1b[2J\r\n"


def test_scan_prints_one_pair_a_line_in_order(at, db):
    db.put_many({"s/b": "tab\there\n", "s/a": "é", b"s/\xff": b"\\", "t": "outside"})
    assert fides("scan", "s/", *at).stdout == "s/a\té\ns/b\ttab\\there\\n\ns/\\xff\t\\\\\n"
    assert "t\toutside" in fides("scan", *at).stdout.splitlines()
    assert fides("scan", "nothing", *at).stdout == ""


@pytest.mark.parametrize("arguments", [("scan", "piped"), ("status",)])
def test_output_that_cannot_be_written_is_a_failure_with_no_traceback(at, db, arguments):
    db.put(b"piped", b"v")

    def run(stdout, *wrapper):
        command = [*wrapper, *FIDES, *arguments, *map(str, at)]
        buffered = {name: text for name, text in os.environ.items() if name != "PYTHONUNBUFFERED"}
        result = subprocess.run(
            command, stdout=stdout, stderr=subprocess.PIPE, env=buffered, timeout=2 * PATIENCE_S
        )
        assert result.returncode == 1
        return result.stderr.decode()

    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as closed_pipe, Path("/dev/full").open("wb") as full:
        assert run(closed_pipe) == ""
        assert "no space left" in brief(run(full))
    if "scan" in arguments:  # The status is also in the exit status.
        assert "output is closed" in brief(run(None, "sh", "-c", 'exec "$@" >&-', "sh"))


def test_the_cluster_comes_from_the_option_then_the_environment_then_the_current_folder(
    folder, db, tmp_path
):
    db.put(b"where", b"here")
    for options, env, cwd in [
        (("--cluster", folder / "cluster.toml"), {"FIDES_CLUSTER": tmp_path}, tmp_path),
        ((), {"FIDES_CLUSTER": folder}, tmp_path),
        ((), {}, folder),
    ]:
        assert fides("get", "where", *options, env=env, cwd=cwd).stdout == "here\n"
    error = error_of("get", "where", cwd=tmp_path)
    assert "cluster.toml does not exist" in error and "--cluster" in error


def test_a_negative_number_needs_no_double_dash(at, db):
    run("put", "-1", "-2.5", *at)
    run("put", *at, "flags", "--", "-v")
    assert db.get_many([b"-1", b"flags"]) == [b"-2.5", b"-v"]


def test_a_watch_ends_when_its_reader_does_though_nothing_changes(at):
    command, pipe = [*FIDES, "watch", "quiet/", *map(str, at)], subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe) as watch:
        try:
            assert watch.stderr.readline().startswith(b"Watching")
            watch.stdout.close()
            assert watch.wait(PATIENCE_S) == 1
            assert watch.stderr.read() == b""
        finally:
            watch.kill()


def test_a_refusal_names_the_role_or_the_limit(folder, at):
    assert "role read" in error_of("put", "k", "v", *at, "--key-file", folder / "reader.key")
    assert "role read" in error_of("delete", "k", *at, env={"FIDES_KEY": folder / "reader.key"})
    assert str(limits.KEY_BYTES) in error_of("put", "k" * (limits.KEY_BYTES + 1), "v", *at)


def test_a_call_to_a_stopped_cluster_fails_at_its_timeout(stopped):
    error = error_of("put", "k", "v", "--cluster", stopped, "--timeout", 1)
    assert "outcome is unknown" in error
    assert "connection refused" in error
    assert "fides up" in error


def test_status_gives_the_promised_json_and_the_same_in_a_table(folder, at, db):
    db.put(b"status", b"")
    before = wait_until_level(folder)[0]["commit"]
    report = json.loads(fides("status", "--json", *at).stdout)
    assert (report["ready"], report["epoch"], report["trust"]) == (True, 0, "software")
    table = fides("status", *at).stdout.splitlines()
    assert table[0].split() == ["REPLICA", "ADDRESS", "ROUND", "COMMIT", "DIGEST", "PHASE", "STATE"]
    assert len(report["replicas"]) == 3
    for index, row in enumerate(report["replicas"]):
        assert (row["name"], row["up"]) == (f"replica-{index}", True)
        assert row["round"] > 0 and row["commit"] >= before > 0
        assert len(bytes.fromhex(row["digest"])) == 32
        name, address, *_, phase, state = table[1 + index].split()
        assert (name, address, state) == (row["name"], row["address"], "ready")
        assert (phase, row["phase"], row["release"]) == ("active", "active", versions.RELEASE)
    assert report["protocol"] == versions.LATEST
    assert table[-1].startswith("Software enclaves: this survives 1 ")


def test_status_exits_with_0_only_with_a_quorum_and_names_who_is_missing(launch):
    cluster = launch()
    at = "--cluster", cluster.folder, "--timeout", PATIENCE_S
    cluster.kill(1)
    wait_until_level(cluster.folder, [0, 2])
    assert "down: cannot reach" in fides("status", *at).stdout.splitlines()[2]
    cluster.kill(2)
    result = fides("status", "--json", *at, exits=1)
    assert "replica-1, replica-2 down" in brief(result.stderr)
    report = json.loads(result.stdout)
    assert report["ready"] is False
    assert [row["up"] for row in report["replicas"]] == [True, False, False]
