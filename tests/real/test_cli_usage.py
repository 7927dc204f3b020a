"""Help, wrong usage and `fides init`."""

import re
import stat

import pytest
import typer

from fides_bft import cli
from fides_bft.cli import usage
from fides_bft.cluster.config import Cluster
from tests.real.support import error_of, fides, found, run


def test_help_lists_the_commands_and_the_version_is_shown():
    listed = {line.split()[0] for line in fides("--help").stdout.splitlines() if line.strip()}
    assert listed >= {"demo", "init", "up", "start", "status", "put", "scan", "bench", "sim"}
    assert fides(exits=2).stderr.startswith("Usage: fides")
    assert fides("--version").stdout.startswith("fides 0.")


def _commands(*path, command=None):
    command = command or typer.main.get_command(cli.app_for(""))
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(*path, name, command=inner)


def test_every_help_is_whole_and_explains_each_argument_and_option(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    for path, command in _commands():
        assert [each.name for each in command.params if not each.help] == [], path
        first, _, rest = run(*path, "-h").partition("\n\n")
        assert "{" not in first and "[[" not in first
        assert not re.search(r"[a-z,]\.\.\.", rest), path


def test_help_groups_the_commands():
    assert re.search(r"Run a cluster:\n  demo .*Use its data:\n  put ", run("--help"), re.S)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("--cluster c get key", "after the command's name"),
        ("put key -v", "after --"),
        ("put key -5 --clustr", "--clustr"),
        ("export out.xlsx", ".jsonl, .csv or .tsv"),
    ],
)
def test_a_misplaced_word_is_refused_with_a_remedy(line, remedy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(typer.BadParameter.__base__) as caught:
        run(*line.split())
    assert remedy in caught.value.format_message() + usage.remedy(caught.value)


@pytest.mark.parametrize(
    ("line", "cause", "remedy"),
    [
        ("fly", "fly", "fides --help"),
        ("put key", "VALUE", "fides put --help"),
        ("get key --clustr x", "--clustr", "fides get --help"),
        ("get key --timeout", "--timeout", "--help"),
        ("get key --timeout nan", "positive number of seconds", "fides get --help"),
        ("init new --replicas 0", "--replicas", "fides init --help"),
        ("init new --store tape", "disk, memory", "fides init --help"),
        ("init new --ordering random", "waves", "fides init --help"),
        ("init new --base-port 65535", "--base-port", "fides init --help"),
        ("init new --host a/b", "--host", "fides init --help"),
        ("init new --client bob", "read, write, admin", "fides init --help"),
        ("init new --client ../bob:read", "letters, digits", "fides init --help"),
        ("bench --batch 0", "--batch", "fides bench --help"),
        ("sim --crashed 2", "3 replicas survive", "fides sim --help"),
    ],
)
def test_wrong_usage_exits_with_2_and_says_what_is_wrong(tmp_path, line, cause, remedy):
    error = error_of(*line.split(), exits=2, cwd=tmp_path)
    assert cause in error
    assert remedy in error
    assert not any(tmp_path.iterdir())


def test_init_makes_a_public_file_and_private_keys_and_folders(tmp_path):
    folder = tmp_path / "deep" / "new"
    assert f"fides up {folder}" in fides("init", folder, "--client", "bob:write").stdout
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}
    del modes["cluster.toml"]
    homes = {f"replica-{index}": 0o700 for index in range(3)}
    assert modes == {"client.key": 0o600, "bob.key": 0o600} | homes

    cluster = Cluster.load(folder)
    assert (cluster.epoch.charter.app, cluster.epoch.charter.store) == ("kv", "disk")
    roles = {client.name: client.role for client in cluster.epoch.clients}
    assert roles == {"client": "admin", "bob": "write"}
    assert {address.host for address in cluster.addresses} == {"127.0.0.1"}


def test_init_uses_the_ports_asked_for(tmp_path):
    found(tmp_path, replicas=4, base_port=7400)
    assert [address.port for address in Cluster.load(tmp_path).addresses] == [*range(7400, 7404)]


def test_init_never_writes_over_anything(tmp_path):
    (tmp_path / "precious").write_text("data")
    assert "exists and is not empty" in error_of("init", tmp_path)
    assert "exists and is not empty" in error_of("init", tmp_path / "precious")
    assert "precious/new: not a directory" in error_of("init", tmp_path / "precious" / "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["data"]


def test_a_failed_init_leaves_nothing_behind(tmp_path):
    assert "same name" in error_of("init", tmp_path / "new", "--client", "client:read")
    assert not any(tmp_path.iterdir())


def test_an_error_stays_on_one_line_whatever_it_quotes(tmp_path):
    assert "a\\nb\\nc" in error_of("up", tmp_path / "a\nb\nc")
