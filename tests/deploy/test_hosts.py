"""`--host`, once or for each replica."""

import pytest
from typer.testing import CliRunner

from fides_bft import cli
from fides_bft.cluster.config import Cluster
from tests.real import support
from tests.real.support import fides


def init(folder, line):
    """With no enclaves, so that no process starts."""
    arguments = ["init", str(folder), "--trusted", "none", *line.split()]
    return CliRunner().invoke(cli.app_for("init"), arguments)


def hosts(names):
    return "".join(f"--host {name} " for name in names.split())


def addresses(folder):
    return " ".join(map(str, Cluster.load(folder).addresses))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (hosts("a b c d e"), "a:7400 b:7400 c:7400 d:7400 e:7400"),
        (hosts("a [::1] ::2 b") + "--replicas 4", "a:7400 [::1]:7400 [::2]:7400 b:7400"),
        (hosts("a b c d") + "--base-port 65535", "a:65535 b:65535 c:65535 d:65535"),
        (hosts("a b A b"), "a:7400 b:7400 A:7401 b:7401"),
    ],
)
def test_each_replica_gets_its_host_and_is_started_there(tmp_path, line, expected):
    output = init(tmp_path, line).output
    assert addresses(tmp_path) == expected
    assert "fides up" not in output
    for index, address in enumerate(Cluster.load(tmp_path).addresses):
        assert f"on {address.host}: fides start replica-{index}\n" in output


@pytest.mark.parametrize(("line", "size"), [("--host a", 4), (hosts("a a a a a"), 5)])
def test_one_host_gets_consecutive_ports_that_are_free(tmp_path, line, size):
    assert f"fides up {tmp_path}" in init(tmp_path, line).output
    first = Cluster.load(tmp_path).addresses[0].port
    assert first != 7400
    assert addresses(tmp_path) == " ".join(f"a:{first + index}" for index in range(size))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--host a --host b --replicas 3", "once for each of the 3 replicas"),
        ("--host a --host b --replicas 1", "not 2 times"),
        ("--host a:7400", "with no port"),
        ("--host a --host [::1]:7400", "with no port"),
        ("--host a,b", "one name or IP address each time"),
        ("--host=", "is no host"),
        ("--host a --host b --host a --base-port 65535", "--base-port"),
        ("--host a " * 101, "100"),
    ],
    ids=lambda text: text[:45],
)
def test_wrong_hosts_are_refused(tmp_path, line, cause):
    result = init(tmp_path / "new", line)
    assert (result.exit_code, cause in result.output) == (2, True), result.output
    assert not any(tmp_path.iterdir())


def test_restore_takes_hosts_too(tmp_path):
    old, backup, new = (tmp_path / name for name in ("old", "backup", "new"))
    with support.running(support.found(old, replicas=1)):
        fides("backup", backup, "--cluster", old, "--key-file", old / "client.key")
    output = fides("restore", backup, new, "--host", "a", "--host", "b").stdout
    assert addresses(new) == "a:7400 b:7400"
    assert "on b: fides start replica-1" in output
