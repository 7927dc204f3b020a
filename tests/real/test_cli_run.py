"""`fides up` and `fides start`: stopping, addresses, and what keeps a replica from starting."""

import os
import shutil
import signal
import socket
from pathlib import Path

import pytest

from fides_bft import kv
from tests.real.support import (
    PATIENCE_S,
    address_of,
    brief,
    children,
    descendants,
    error_of,
    found,
    is_alive,
    reserve_ports,
    wait_for,
    wait_until_ended,
    wait_until_level,
)

STOP_S = 5  # As promised.


@pytest.fixture(scope="module")
def trio(tmp_path_factory):
    return found(tmp_path_factory.mktemp("trio"))


@pytest.fixture
def solo(tmp_path):
    return found(tmp_path / "solo", replicas=1)


def incr(folder):
    with kv.Client(folder, timeout=PATIENCE_S) as db:
        return db.incr(b"n")


def replica_of(up, name):
    (pid,) = (p for p in children(up.pid) if name in Path(f"/proc/{p}/cmdline").read_text())
    return pid


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGTERM), (os.killpg, signal.SIGINT)],
    ids=["kill", "service manager", "Ctrl-C"],
)
def test_a_signal_stops_up_cleanly_with_all_its_processes(trio, spawn, send, number):
    up = spawn("up", trio)
    wait_until_level(trio)
    incr(trio)
    family = descendants(up.pid)
    assert len(family) == 6
    send(up.pid, number)
    assert (up.wait(STOP_S), up.stderr) == (0, "")
    assert not any(map(is_alive, family))
    assert up.stdout.count(": stopped") == 3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["TERM", "INT"])
def test_up_stops_cleanly_while_its_replicas_are_starting(trio, spawn, number):
    up = spawn("up", trio)

    def importing():
        family = children(up.pid)
        return any("msgspec" in Path(f"/proc/{pid}/maps").read_text() for pid in family) and family

    family = wait_for(importing, "a replica to be among its imports")
    os.killpg(up.pid, number)
    assert (up.wait(STOP_S), up.stderr) == (0, "")
    assert not any(map(is_alive, family))


def test_replicas_do_not_outlive_an_up_that_is_killed(trio, spawn):
    up = spawn("up", trio)
    wait_until_level(trio)
    family = descendants(up.pid)
    up.process.kill()
    wait_until_ended(family)


def test_up_goes_on_while_its_replicas_are_restarted_by_hand_one_at_a_time(trio, spawn):
    up = spawn("up", trio)
    wait_until_level(trio)
    count = incr(trio)
    for name in ("replica-0", "replica-1"):
        os.kill(replica_of(up, name), signal.SIGKILL)
        advice = f"{name} ended. To restart it: fides start {trio / name}"
        wait_for(lambda advice=advice: advice in up.stderr, advice)
        ending = f"{name} was ended by signal 9"
        wait_for(lambda ending=ending: ending in up.stdout, ending)
        spawn("start", trio / name)
        wait_until_level(trio)
    assert incr(trio) == count + 1
    os.kill(replica_of(up, "replica-2"), signal.SIGKILL)
    assert up.wait() == 1


def test_a_second_up_or_start_is_refused_and_the_first_goes_on(trio, spawn):
    spawn("up", trio)
    wait_until_level(trio)
    count = incr(trio)
    assert "replica-0 is in use by another process" in error_of("up", trio)
    assert "replica-1 is in use by another process" in error_of("start", trio / "replica-1")
    assert incr(trio) == count + 1


def test_sigterm_stops_start_cleanly_with_a_client_connected_and_its_data_stays(solo, spawn):
    with kv.Client(solo, timeout=PATIENCE_S) as db:
        for count in (1, 2):
            replica = spawn("start", solo / "replica-0")
            assert db.incr(b"n") == count
            replica.process.terminate()
            assert (replica.wait(STOP_S), replica.stderr) == (0, "")


def test_sigterm_stops_a_start_that_has_no_quorum_however_often_it_comes(trio, spawn):
    replica = spawn("start", trio / "replica-2")
    wait_for(lambda: "no link to replica-0" in replica.stdout, "it to miss its peer")
    wait_for(
        lambda: replica.process.terminate() or replica.process.poll() is not None, "it", STOP_S
    )
    assert (replica.wait(), replica.stderr) == (0, "")


def test_a_replicas_folder_works_wherever_it_is_moved(solo, spawn, tmp_path):
    (solo / "replica-0").rename(tmp_path / "elsewhere")
    spawn("start", ".", cwd=tmp_path / "elsewhere")
    assert incr(solo) == 1


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize(
    "host",
    ["localhost", pytest.param("::1", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6"))],
)
def test_a_cluster_runs_on_a_name_or_on_ipv6(launch, host):
    folder = launch("--host", host, replicas=2).folder
    assert address_of(folder, 1).host == host
    assert incr(folder) == 1


def test_a_replica_can_listen_elsewhere_and_a_client_be_told_so(solo, spawn):
    old, new = address_of(solo, 0), f"127.0.0.1:{reserve_ports()}"
    with (solo / "replica-0/replica.toml").open("a") as file:
        file.write(f'listen = "{new}"\n')
    (solo / "cluster.toml").write_text((solo / "cluster.toml").read_text().replace(str(old), new))
    with socket.create_server(("127.0.0.1", int(new.split(":")[1]))):
        assert "change it in replica.toml" in error_of("start", solo / "replica-0")
    spawn("start", solo / "replica-0")
    assert incr(solo) == 1


def test_a_port_in_use_is_named(solo):
    address = address_of(solo, 0)
    with socket.create_server(address):
        for arguments in [("start", solo / "replica-0"), ("up", solo)]:
            assert f"cannot listen on {address}: address already in use" in error_of(*arguments)


def test_up_runs_the_others_when_one_replica_cannot_start(trio, spawn):
    with socket.create_server(address_of(trio, 2)):
        up = spawn("up", trio)
        wait_for(lambda: "replica-2 ended" in up.stderr, "the report")
        assert "address already in use" in brief(up.stderr)
        incr(trio)


def test_the_wrong_kind_of_folder_is_explained(stopped):
    assert "such as DIR/replica-0" in error_of("start", stopped)
    assert "fides start" in error_of("up", stopped / "replica-0")


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        ("data", "belongs to another"),
        ("enclave", "belongs to another"),
        ("identity.key", "is no member's key"),
        ("cluster.toml", "is no member's key"),
    ],
)
def test_a_part_of_another_cluster_is_refused(trio, stopped, tmp_path, part, cause):
    home = shutil.copytree(trio / "replica-0", tmp_path / "replica-0")
    (home / part).rename(tmp_path / "own")
    copy = shutil.copy if "." in part else shutil.copytree
    copy(stopped / "replica-0" / part, home / part)
    assert cause in error_of("start", home)


def test_missing_or_damaged_enclave_keys_are_named(solo):
    home = solo / "replica-0"
    (home / "enclave/sealing.key").write_bytes(bytes(32))
    assert "are damaged, or were sealed by another build" in error_of("start", home)
    shutil.rmtree(home / "enclave")
    assert f"{home / 'enclave' / 'sealed'} is missing" in error_of("start", home)
