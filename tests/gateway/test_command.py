"""`fides gateway` as an operator runs it."""

import json
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack

import pytest
import redis

from fides_bft import limits
from fides_bft.admin.local import LocalCluster
from fides_bft.base.address import Address
from fides_bft.errors import ConfigError
from fides_bft.gateway import listening
from tests.gateway.http_support import Caller, head, in_thread, port_of
from tests.gateway.redis_support import Raw
from tests.real import support
from tests.real.support import PATIENCE_S, Background, error_of, wait_for

ANY_PORT = "127.0.0.1:0"


@pytest.fixture(autouse=True)
def _no_inherited_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("FIDES_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def ledger(tmp_path_factory):
    """A cluster of one, with another application than kv."""
    folder, real = tmp_path_factory.mktemp("ledger") / "cluster", support.ROOT / "tests" / "real"
    with support.running(support.found(folder, "--app", "ledger:Ledger", replicas=1, cwd=real)):
        yield folder


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """A certificate for loopback, and its key."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("pem")
    for command in (
        "req -x509 -newkey ed25519 -nodes -subj /CN=gateway -addext subjectAltName=IP:127.0.0.1"
        " -out cert -keyout key",
        "pkey -in key -aes128 -passout pass:phrase -out locked",
        "genpkey -algorithm ed25519 -out other",
    ):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    return folder / "cert", folder / "key"


def check_names_of_metrics(text):
    names = re.findall(r"^# TYPE (\S+)", text, re.M)
    assert all(name.startswith("fides_gateway_") for name in names)
    manual = (support.ROOT / "docs" / "gateway.md").read_text()
    own = [name.removeprefix("fides_gateway_") for name in names if "_process_" not in name]
    assert [name for name in own if f"`{name}`" not in manual] == []


def test_it_outlasts_its_cluster_and_says_what_it_cannot_know(tmp_path):
    folder = support.found(tmp_path / "cluster")
    options = "--cluster", folder, "--http", ANY_PORT, "--timeout", 1, "--log-format", "json"

    def wait_until_ready():
        wait_for(lambda: call("GET /readyz").status == 200, "readiness")

    def put(value):
        wait_for(lambda: call("PUT /v1/raw/k", value).status == 200, "a write")

    with Background("gateway", *options) as gateway, ExitStack() as stack:
        call = Caller(port_of(gateway, "http"))
        call.ok("GET /livez")
        call.refused(503, "not_ready", "GET /readyz")
        cluster = stack.enter_context(LocalCluster(folder))
        wait_until_ready()
        support.wait_until_level(folder)
        put("1")

        cluster.kill(0)
        put("2")
        wait_until_ready()
        with call.watch("after=0") as events:
            cluster.kill(1)
            answer = call("PUT /v1/raw/other", "3")
            assert (answer.status, answer.json["code"]) == (504, "outcome_unknown")
            assert answer.json["outcome"] == "unknown"
            *earlier, last = events
        assert (last["code"], last["position"]) == ("outcome_unknown", earlier[-1]["position"])
        call.refused(503, "not_ready", "GET /readyz")
        assert (call.metric("spare"), call.metric("degraded")) == (0, 1)
        assert [row["up"] for row in call.ok("GET /v1/status")["replicas"]][:2] == [False, False]
        assert call.metric("requests_total", operation="put_raw", outcome="unknown") >= 1

        cluster.start(0)
        wait_until_ready()
        put("4")
        call.wait_for_metric("replicas_connected", 2)
        check_names_of_metrics(call("GET /metrics").body.decode())
        with call.watch(), call.socket(head("PUT /v1/raw/k", "Content-Length: 1")):
            gateway.process.send_signal(signal.SIGTERM)
            assert gateway.wait() == 0
        log = [json.loads(line) for line in gateway.stdout.splitlines()]
        assert {entry["level"] for entry in log} == {"info", "warning"}
        assert (log[-1]["message"], gateway.stderr) == ("stopped", "")
        assert "Redis" not in gateway.stdout


def test_both_protocols_share_the_secret_and_tls_and_refuse_another_app(ledger, pem, tmp_path):
    (secret_file := tmp_path / "secret").write_text("sesame\r\n", "utf-16", newline="")
    options = "--http", ANY_PORT, "--redis", ANY_PORT, "--tls-cert", pem[0], "--tls-key", pem[1]
    with Background("gateway", "--cluster", ledger, "--secret-file", secret_file, *options) as run:
        port, trust = port_of(run, "https"), ssl.create_default_context(cafile=pem[0])
        Caller(port, tls=trust).refused(401, "unauthorized", "GET /v1/status")
        with pytest.raises(ConnectionError):
            Caller(port, "sesame")("GET /livez")
        call = Caller(port, "sesame", trust)
        for request in ("GET /v1/kv/k", "PUT /v1/raw/k", "GET /v1/watch"):
            assert "ledger:Ledger" in call.refused(501, "not_kv", request)
        wait_for(lambda: call("GET /readyz").status == 200, "readiness")
        assert b"replica-0" in call("GET /").body

        where = {"port": port_of(run, "rediss"), "socket_timeout": PATIENCE_S}
        where |= {"host": "127.0.0.1", "ssl": True, "ssl_ca_certs": pem[0]}
        with redis.Redis(**where, retry=None) as db, pytest.raises(redis.AuthenticationError):
            db.ping()
        with (
            redis.Redis(**where, password="sesame") as db,
            pytest.raises(redis.ResponseError, match="ledger:Ledger"),
        ):
            db.set("k", "v")
        assert call.metric("requests_total", protocol="redis", outcome="rejected") >= 1
        # Neither the probes nor the refused commands reached the log.
        assert support.wait_until_level(ledger)[0]["commit"] == 0
        assert "sesame" not in run.stdout
        assert "ERROR" not in run.stdout
        assert run.stderr == ""


def test_unfinished_handshakes_give_way_too(ledger, pem, monkeypatch):
    monkeypatch.setattr(limits, "HTTP_CONNECTIONS", 2)
    with in_thread(ledger, tls=listening.tls_context(*pem)) as port, ExitStack() as stack:
        call = Caller(port, tls=ssl.create_default_context(cafile=pem[0]))
        silent = [stack.enter_context(call.socket()) for _ in range(5)]
        assert call.metric("http_connections") == 2
        assert [link.recv(1) for link in silent[:4]] == [b""] * 4


def test_it_refuses_to_start_beyond_loopback_with_no_secret(ledger):
    options = "--cluster", ledger, "--http", ANY_PORT, "--redis", "0.0.0.0:0"
    assert "--redis 0.0.0.0:0 is not loopback" in error_of("gateway", *options)
    for host in ("0.0.0.0", "0", "::", "192.0.2.1"):
        with pytest.raises(ConfigError, match="needs a secret"):
            listening.Place.resolve("--http", Address(host, 0), has_secret=False)
    for host in ("localhost", "127.1", "::1"):
        assert listening.Place.resolve("--http", Address(host, 0), has_secret=False).is_loopback


def test_mistakes_on_the_command_line_are_named(ledger):
    assert "HOST:PORT" in error_of("gateway", "--http", "7480", exits=2)
    assert "both" in error_of("gateway", "--http", ANY_PORT, "--tls-key", "key", exits=2)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        error = error_of("gateway", "--cluster", ledger, "--http", ANY_PORT, "--redis", address)
    assert f"{address}: address already in use. Give another address with --redis" in error


def test_a_secret_is_one_line_and_never_empty(tmp_path, monkeypatch):
    assert listening.read_secret(None) is None
    monkeypatch.setenv("FIDES_GATEWAY_SECRET", "sésame\n")
    assert listening.read_secret(None) == "sésame".encode()
    for wrong in ("", " \n", "two\nlines", "a" * (limits.GATEWAY_SECRET_BYTES + 1)):
        monkeypatch.setenv("FIDES_GATEWAY_SECRET", wrong)
        (tmp_path / "secret").write_text(wrong)
        for source in (None, tmp_path / "secret"):
            with pytest.raises(ConfigError, match=r"is empty|one line"):
                listening.read_secret(source)


def test_wrong_tls_files_are_named(pem):
    certificate, key = pem
    for name, cause in [
        ("missing", "cannot read .*missing"),
        ("locked", "passphrase"),
        ("other", "mismatch"),
        ("cert", "in PEM"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            listening.tls_context(certificate, key.with_name(name))


def test_http_and_redis_share_one_allowance_of_guesses(ledger):
    options = "--cluster", ledger, "--http", ANY_PORT, "--redis", ANY_PORT
    with Background("gateway", *options, env={listening.SECRET_VARIABLE: "sesame"}) as run:
        http_port, redis_port = port_of(run, "http"), port_of(run, "redis")
        began_s = time.monotonic()
        for number in range(limits.GUESS_BURST // 2 + 1):
            Caller(http_port, f"http {number}").refused(401, "unauthorized", "GET /metrics")
            with Raw(redis_port) as link:
                assert link.ask(f"AUTH redis{number}").startswith(b"-WRONGPASS ")
        assert time.monotonic() - began_s >= 2 * limits.GUESS_INTERVAL_S
        assert Caller(http_port, "sesame")("GET /metrics").status == 200
        wait_for(lambda: "127.0.0.1 gave a wrong secret" in run.stdout, "the warning")
