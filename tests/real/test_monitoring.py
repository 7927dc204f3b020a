"""A replica's metrics, probes and log."""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

import fides_bft
from fides_bft import kv, limits
from fides_bft.storage.snapshot_store import snapshot_name
from tests.real import support
from tests.real.support import PATIENCE_S, ROOT, Background, error_of, wait_for

HESITANT = """
import sys, time, warnings
from pathlib import Path
import fides_bft

def wait_for(name):
    while not Path(name).exists():
        time.sleep(0.02)

class App(fides_bft.StateMachine):
    def __init__(self):
        print('two\\nlines, and "quotes"')
        warnings.warn("a warning")
        wait_for("start")

    def apply(self, command, context):
        if command == b"halt":
            raise OSError(5, "the disk is on fire")
        if command == b"fail":
            raise KeyError("a fault")
        wait_for("apply")
        return b""

    def snapshot(self):
        return []

    def restore(self, chunks):
        pass
"""


def get(port, path, method="GET"):
    """The status and the body, or None while nothing listens."""
    with suppress(ConnectionError), closing(HTTPConnection("127.0.0.1", port, PATIENCE_S)) as link:
        link.request(method, path)
        response = link.getresponse()
        return response.status, response.read().decode()


def samples(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {sample.name: sample for family in families for sample in family.samples}


def values(port):
    return {name.removeprefix("fides_"): sample.value for name, sample in samples(port).items()}


def entries(process):
    assert not process.stderr
    return [json.loads(line) for line in process.stdout.split("\n")[:-1]]


def wait_for_entry(process, words):
    def found():
        return [entry for entry in entries(process) if words in entry["message"]]

    return wait_for(found, f"{words!r} in the log")[-1]


def wait_until_ready(port):
    wait_for(lambda: get(port, "/readyz") == (200, "ready\n"), "readiness")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two replicas of three, so each needs the other. One is set by options, one by variables."""
    base = support.reserve_ports()
    folder = support.found(tmp_path_factory.mktemp("pair") / "cluster", base_port=base)
    ports = base + 3, base + 4
    with ExitStack() as stack:

        def start_second():
            env = {"FIDES_METRICS": f"127.0.0.1:{ports[1]}", "FIDES_LOG_FORMAT": "json"}
            return stack.enter_context(Background("start", folder / "replica-1", env=env))

        options = "--metrics", f"127.0.0.1:{ports[0]}", "--log-format", "json"
        first = stack.enter_context(Background("start", folder / "replica-0", *options))
        second = start_second()
        for port in ports:
            wait_until_ready(port)
        yield SimpleNamespace(
            folder=folder, ports=ports, first=first, second=second, start_second=start_second
        )


def test_metrics_count_what_is_committed_and_probes_commit_nothing(pair):
    before = [values(port) for port in pair.ports]
    with kv.Client(pair.folder, timeout=PATIENCE_S) as db:
        for _ in range(3):
            db.put("key", bytes(1000))
        wait_for(lambda: values(pair.ports[0])["clients_linked"] == 1, "the client to be counted")

    def settled():
        rows = support.wait_until_level(pair.folder, [0, 1])
        now = [values(port) for port in pair.ports]
        return all(each["commit_position"] == rows[0]["commit"] for each in now) and now

    after = wait_for(settled, "the metrics to agree with the status")
    grown = [{k: new[k] - old[k] for k in new} for old, new in zip(before, after, strict=True)]
    for each in grown:  # A slow request is sent again, and may then count twice.
        assert each["committed_requests_total"] >= 3
        assert 1000 < each["committed_bytes_total"] / each["committed_requests_total"] < 1500
    assert sum(each["commit_latency_seconds_count"] for each in grown) >= 3
    assert 0 < sum(each["commit_latency_seconds_sum"] for each in grown) < 10 * PATIENCE_S
    expected = {"ready": 1, "epoch": 0, "members": 3, "quorum": 2, "peers_linked": 1}
    expected |= {"spare": 0, "degraded": 1, "slow_calls_total": 0}
    assert expected.items() <= after[0].items()
    assert after[0]["process_resident_memory_bytes"] > 0
    assert samples(pair.ports[0])["fides_cluster_info"].labels["trust"] == "software"

    def probing_moves_nothing():
        first = values(pair.ports[0])
        assert all(get(pair.ports[0], "/readyz")[0] == 200 for _ in range(5))
        return values(pair.ports[0])["round"] == first["round"]

    wait_for(probing_moves_nothing, "the cluster to be still")


def test_the_checkpoint_is_that_of_the_log(pair, tmp_path):
    support.fides("backup", tmp_path / "backup", "--cluster", pair.folder, "--timeout", PATIENCE_S)
    position = int(wait_for_entry(pair.first, "checkpoint at commit")["message"].split()[-1])
    shown = values(pair.ports[0])
    assert shown["checkpoint_position"] == position > 0
    snapshot = pair.folder / "replica-0/data" / snapshot_name(position)
    assert 0 < shown["state_bytes"] == snapshot.stat().st_size < shown["disk_bytes"]
    assert 0 <= shown["checkpoint_age_seconds"] < PATIENCE_S


def test_the_third_member_gives_one_to_spare(pair, spawn):
    def health():
        shown = values(pair.ports[0])
        return shown["ready"], shown["spare"], shown["degraded"]

    third = spawn("start", pair.folder / "replica-2")
    wait_for(lambda: health() == (1, 1, 0), "one to spare")
    third.process.terminate()
    third.wait()
    wait_for(lambda: health() == (1, 0, 1), "none to spare")
    assert get(pair.ports[0], "/readyz") == (200, "ready\n")


def test_the_manual_lists_every_metric(pair):
    names = {re.sub("_(bucket|count|sum)$", "", name) for name in samples(pair.ports[0])}
    listed = set(re.findall(r"`(fides_\w+)`", (ROOT / "docs/monitoring.md").read_text()))
    assert {name for name in names if not name.startswith("process_")} == listed


def test_wrong_requests_and_idle_connections_harm_nothing(pair):
    port = pair.ports[0]
    assert get(port, "/")[0] == 404
    assert get(port, "/metrics", "POST")[0] == 405
    assert get(port, "/livez", "HEAD") == (200, "")
    with ExitStack() as stack:
        links = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE_S))
            for _ in range(3 * limits.METRICS_LINKS)
        ]
        assert all(link.recv(1) == b"" for link in links[: -limits.METRICS_LINKS])
        assert get(port, "/livez") == (200, "alive\n")
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as link:
        link.sendall(b"GET /livez HTTP/1.1\r\nno header\r\n\r\n")
        assert b" 400 " in link.recv(100)
    assert not [entry for entry in entries(pair.first) if entry["name"] != "replica-0"]


def test_readiness_and_the_log_follow_the_quorum(pair):
    port, reason = pair.ports[0], "linked to 0 peers, and a quorum needs 1"
    with kv.Client(pair.folder, timeout=PATIENCE_S) as db:
        db.put("key", "value")
    wait_for_entry(pair.first, "ready, in epoch 0")
    pair.second.process.send_signal(signal.SIGTERM)
    assert pair.second.wait() == 0
    assert entries(pair.second)[-1]["message"] == "stopped"
    wait_for(lambda: get(port, "/readyz") == (503, reason + "\n"), "it to be unready")
    assert support.status(pair.folder)["replicas"][0]["trouble"] == reason
    assert values(port)["ready"] == 0
    assert get(port, "/livez")[0] == 200
    assert wait_for_entry(pair.first, reason)["level"] == "warning"

    pair.second = pair.start_second()
    for each in pair.ports:
        wait_until_ready(each)
    restarted = values(pair.ports[1])
    assert restarted["commit_position"] > 0
    assert restarted["commit_latency_seconds_count"] == 0


def test_a_held_up_replica_is_alive_but_not_ready_and_all_its_words_are_json(tmp_path, spawn):
    (tmp_path / "hesitant.py").write_text(HESITANT)
    base = support.reserve_ports()
    options = "--app", "hesitant:App"
    folder = support.found(tmp_path / "solo", *options, replicas=1, base_port=base, cwd=tmp_path)
    port = base + 1
    with (folder / "replica-0/replica.toml").open("a") as file:
        file.write(f'metrics = "127.0.0.1:{port}"\n')
    env = {"FIDES_METRICS": f"127.0.0.1:{base}"}  # It is for `start`, and here it would clash.
    up = spawn("up", folder, "--log-format", "json", cwd=tmp_path, env=env)

    assert wait_for_entry(up, "a warning")["level"] == "warning"
    assert wait_for_entry(up, "quotes")["message"] == 'two\nlines, and "quotes"'
    assert get(port, "/livez")[0] == 200
    assert get(port, "/readyz") == (
        503,
        "starting: it is loading its state and replaying its log\n",
    )
    assert {name for name in samples(port) if name.startswith("fides_")} == {"fides_ready"}
    (tmp_path / "start").touch()
    wait_until_ready(port)

    def submit(command, timeout_s):
        with fides_bft.Client(folder, timeout=timeout_s) as client, suppress(fides_bft.FidesError):
            client.submit(command)

    submit(b"fail", PATIENCE_S)
    assert "KeyError: 'a fault'" in wait_for_entry(up, "failed")["traceback"]
    wait_for(lambda: submit(b"wait", 0.5) or "busy" in get(port, "/readyz")[1], "it to be busy")
    assert get(port, "/livez")[0] == 200
    assert values(port)["ready"] == 0
    (tmp_path / "apply").touch()
    wait_until_ready(port)

    wait_for(lambda: submit(b"halt", 0.5) or up.process.poll(), "it to halt")
    assert up.wait() == 1
    fatal = [(e["name"], e["message"]) for e in entries(up) if e["level"] == "critical"]
    assert [name for name, _ in fatal] == ["replica-0", "fides"]
    assert "the disk is on fire" in fatal[0][1]
    assert wait_for_entry(up, "replica-0 ended")


def test_a_wrong_address_is_named_with_its_source(stopped, tmp_path):
    home = shutil.copytree(stopped / "replica-0", tmp_path / "replica-0")
    assert "HOST:PORT" in error_of("start", home, "--metrics", "9400", exits=2)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        error = error_of("start", home, "--metrics", address)
    assert re.search(f"{address}: address already in use.*--metrics", error)
    with (home / "replica.toml").open("a") as file:
        file.write('metrics = "9400"\n')
    result = support.fides("start", home, "--log-format", "json", exits=1)
    assert not result.stderr
    assert "replica.toml: `metrics`" in json.loads(result.stdout)["message"]


def test_a_replica_without_metrics_does_not_load_their_libraries():
    check = (
        "import sys, fides_bft.server.run;"
        "sys.exit(bool({'aiohttp', 'prometheus_client'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", check], check=True, timeout=PATIENCE_S)
