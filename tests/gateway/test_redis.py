"""The Redis protocol on a real cluster: beside Redis, under stock clients, and at its limits."""

import logging
import random
import signal
import socket
import ssl
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
import redis

from fides_bft import kv, limits
from fides_bft.gateway.redis import patterns
from fides_bft.wire.requests import Kind
from tests.gateway import redis_cases as cases
from tests.gateway.redis_support import HOST, Raw, gateway, needs, pack, real_redis, tool
from tests.real import support
from tests.real.support import PATIENCE_S, wait_for

OK, PONG, NIL = b"+OK\r\n", b"+PONG\r\n", b"$-1\r\n"
NO_AUTH = b"-NOAUTH Authentication required.\r\n"
SECRET = "an example secret"
LOG_IN = [b"AUTH", SECRET.encode()]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis") / "cluster"
    support.found(folder, "--store", "memory", "--client", "reader:read")
    with support.running(folder) as running:
        yield running


@pytest.fixture(autouse=True)
def _patient_and_faultless(monkeypatch, caplog):
    monkeypatch.setattr(limits, "REDIS_CALL_S", PATIENCE_S)
    monkeypatch.setattr(limits, "REDIS_STRANGER_S", 2 * PATIENCE_S)
    yield
    assert [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR] == []


@pytest.fixture(scope="module")
def served(cluster):
    with gateway(cluster.folder) as running:
        yield running


@pytest.fixture(scope="module")
def guarded(cluster):
    with gateway(cluster.folder, SECRET.encode()) as running:
        yield running


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    with real_redis(tmp_path_factory.mktemp("real")) as port:
        yield port


@pytest.fixture
def raw(served):
    with Raw(served.port) as link:
        yield link


def client(port, **options):
    return redis.Redis(HOST, port, socket_timeout=PATIENCE_S, **options)


@contextmanager
def without_quorum(cluster):
    for process in cluster.processes.values():
        process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for process in cluster.processes.values():
            process.send_signal(signal.SIGCONT)


# Beside a real Redis


def compare(ports, version, commands):
    replies = []
    for port in ports:
        with Raw(port) as link:
            link.ask(f"HELLO {version}")
            replies.append(list(zip(commands, link.pipeline(*commands), strict=True)))
    for ours, theirs in zip(*replies, strict=True):
        assert ours == theirs


@pytest.mark.parametrize("version", [2, 3])
def test_edge_cases_get_the_replies_of_redis(served, real, version):
    compare([served.port, real], version, cases.EDGES)


@pytest.mark.parametrize("version", [2, 3])
def test_random_commands_get_the_replies_of_redis(served, real, version):
    compare([served.port, real], version, cases.stream(random.Random(version), 400))


@pytest.mark.parametrize("data", cases.STREAMS, ids=range(len(cases.STREAMS)))
def test_inline_and_broken_input_gets_the_replies_of_redis(served, real, data):
    def answer(port):
        with Raw(port) as link:
            link.socket.sendall(data)
            link.socket.shutdown(socket.SHUT_WR)
            return link.rest()

    assert answer(served.port) == answer(real) != b""


def test_patterns_match_as_in_redis(served, real):
    chance = random.Random(1)
    keys = {b"g:" + cases.word(chance, b"ab-]^\\*\n", 3) for _ in range(300)}
    wanted = [b"g:" + cases.word(chance, b"ab-]^\\**?[[", 6) for _ in range(2000)]
    with client(real) as theirs, client(served.port) as ours:
        theirs.mset(dict.fromkeys(keys, b""))
        ours.mset(dict.fromkeys(keys, b""))
        for index, pattern in enumerate(wanted):
            expected = sorted(theirs.keys(pattern))
            assert sorted(filter(patterns.matcher(pattern), keys)) == expected, pattern
            assert all(key.startswith(patterns.prefix_of(pattern)) for key in expected)
            if index < 20:
                assert list(ours.scan_iter(pattern)) == expected


# Stock clients


@pytest.mark.parametrize("version", [2, 3])
def test_redis_py(guarded, version):
    name = f"py{version}:"
    with client(guarded.port, protocol=version, password=SECRET, client_name="app") as db:
        assert db.set(name + "a", b"\0\xff", nx=True)
        assert db.set(name + "a", "b", xx=True, get=True) == b"\0\xff"
        assert db.pipeline().incr(name + "n").decr(name + "n", 3).execute() == [1, -2]
        with pytest.raises(redis.ResponseError, match="not an integer"):
            db.pipeline().incr(name + "a").incr(name + "n").execute()
        with pytest.raises(redis.ResponseError, match="never expire"):
            db.pipeline().incr(name + "n").set(name + "a", "c", ex=5).execute()
        assert db.mget(name + "a", name + "n", name + "none") == [b"b", b"-1", None]
        assert db.client_getname() in ("app", b"app")
        assert db.client_id() > 0
        assert db.info("persistence") == {"loading": 0}
        assert db.config_get("append*") == {"appendfsync": "always", "appendonly": "yes"}
        assert db.command()["mset"]["step_count"] == 2
        assert db.command_count() == len(db.command_list())


def test_a_scan_goes_on_from_any_connection(served):
    keys = [b"scan:%03d" % number for number in range(50)]
    with client(served.port) as first, client(served.port) as second:
        first.mset(dict.fromkeys(keys, "v"))
        cursor, found = first.scan(0, "scan:*", 30)
        assert found == keys[:30]
        assert second.scan(cursor, "scan:*", 30) == (0, keys[30:])
        assert list(first.scan_iter("scan:*7", 7, "STRING")) == keys[7::10]
        assert list(first.scan_iter("scan:*", _type="hash")) == []
        with pytest.raises(redis.ResponseError, match="invalid cursor"):
            first.scan(cursor + 1)


def test_redis_cli(guarded):
    def cli(*arguments, **options):
        login = "-a", SECRET, "--no-auth-warning"
        return tool("redis-cli", guarded.port, *login, *arguments, **options)

    assert cli("set", "cli:a", "two words") == "OK\n"
    assert cli("-3", "get", "cli:a") == "two words\n"
    assert cli(stdin=b"multi\nincr cli:n\nexec\n") == "OK\nQUEUED\n1\n"
    assert "errors: 0, replies: 500" in cli("--pipe", stdin=pack("incr cli:n") * 500)
    assert cli("--scan", "--pattern", "cli:*").split() == ["cli:a", "cli:n"]


def test_redis_benchmark(served, raw):
    options = "-n", 320, "-c", 4, "-P", 16, "--csv", "-t", "ping,set,get,incr,mset"
    assert len(tool("redis-benchmark", served.port, *options).splitlines()) == 7
    assert int(raw.ask("GET counter:__rand_int__").split()[1]) >= 320


def test_tls(cluster, tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=gateway -addext subjectAltName=IP:" + HOST
    command = [needs("openssl"), *request.split(), "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    value = random.Random(1).randbytes(600_000)
    with gateway(cluster.folder, SECRET.encode(), tls) as secure, Raw(secure.port) as silent:
        with Raw(secure.port) as plain:
            plain.send("PING")
            assert PONG not in plain.rest()
        with client(secure.port, password=SECRET, ssl=True, ssl_ca_certs=certificate) as db:
            assert db.pipeline(False).set("tls", value).get("tls").execute() == [True, value]
        assert silent.socket.getpeername()  # Its unfinished handshake held nobody up.


# Pipelines


def test_a_pipeline_shares_round_trips_and_keeps_its_order(served, raw):
    before = len(served.calls)
    assert raw.pipeline(*["INCR order"] * 5000) == [b":%d\r\n" % n for n in range(1, 5001)]
    mixed = [command for n in range(1000) for command in (f"SET m{n} {n % 10}", f"GET m{n}")]
    assert raw.pipeline(*mixed)[1::2] == [b"$1\r\n%d\r\n" % (n % 10) for n in range(1000)]
    assert len(served.calls) - before < 100


@pytest.mark.parametrize("closes", [False, True])
def test_what_arrives_during_a_call_is_answered(cluster, served, raw, closes):
    before = len(served.calls)
    with without_quorum(cluster):
        raw.send("GET none")
        wait_for(lambda: served.calls[before:], "the call")
        raw.send("PING")
        if closes:
            raw.socket.shutdown(socket.SHUT_WR)
    assert [raw.reply(), raw.reply()] == [NIL, PONG]


def test_a_reply_is_in_the_version_that_its_command_was_sent_in(raw):
    replies = raw.pipeline("GET none", "HELLO 3", "GET none", "RESET", "GET none")
    assert replies[::2] == [NIL, b"_\r\n", NIL]


def test_a_watch_sees_every_write_of_a_pipeline(cluster, raw):
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        watch = db.watch("w:")
        raw.pipeline("INCR w:a", "INCR w:b", "INCR w:a", "GET w:a", "GETDEL w:a", "SET w:a x")
        assert [change.value for change in watch.poll()] == [b"1", b"1", b"2", None, b"x"]


def test_values_past_one_result_arrive_and_no_write_is_repeated(raw):
    value = b"v" * limits.VALUE_BYTES
    assert raw.ask([b"SET", b"large", value]) == OK
    replies = raw.pipeline("INCR once", *["GET large"] * 5, "MGET" + " large" * 5, "GET once")
    assert replies[:6] == [b":1\r\n", *[b"$%d\r\n%b\r\n" % (len(value), value)] * 5]
    assert replies[6].startswith(b"-ERR the values are over the limit")
    assert replies[7] == b"$1\r\n1\r\n"
    replies = raw.pipeline("MULTI", "INCR once", *["GET large"] * 5, "EXEC", "GET once")
    assert replies[-2].startswith(b"-EXECABORT Transaction discarded because of: the values")
    assert replies[-1] == b"$1\r\n1\r\n"


def test_a_client_may_send_a_long_pipeline_before_it_reads(raw):
    word = bytes(100_000)
    assert set(raw.pipeline(*[[b"ECHO", word]] * 300)) == {b"$100000\r\n%b\r\n" % word}


def test_a_client_that_never_reads_is_held_back_and_then_dropped(served, raw, monkeypatch):
    monkeypatch.setattr(limits, "REDIS_UNSENT_BYTES", limits.MIB)
    monkeypatch.setattr(limits, "REDIS_STALL_S", 0.1)
    with Raw(served.port) as deaf, pytest.raises(ConnectionError):
        for _ in range(1000):
            deaf.send([b"ECHO", bytes(100_000)])
    assert raw.ask("PING") == PONG


# Refusals


@pytest.mark.parametrize(("command", "reason"), cases.REFUSED, ids=range(len(cases.REFUSED)))
def test_what_is_unsupported_is_an_error_and_spoils_a_transaction(raw, command, reason):
    assert reason in raw.ask(command)
    *_, refusal, aborted = raw.pipeline("MULTI", "SET no 1", command, "EXEC")
    assert refusal.startswith(b"-ERR ")
    assert aborted.startswith(b"-EXECABORT")
    assert raw.ask("EXISTS no") == b":0\r\n"


@pytest.mark.parametrize(
    "commands",
    [
        ["SCAN 0"],
        ["MSETNX no 1"],
        ["HELLO 3"],
        ["INCR no"] * limits.TRANSACTION_STEPS,
        [[b"SET", b"no", bytes(limits.VALUE_BYTES)]] * 4,
    ],
)
def test_what_a_transaction_cannot_hold_aborts_it(raw, commands):
    *_, refusal, aborted = raw.pipeline("MULTI", "SET no 1", *commands, "EXEC")
    assert refusal.startswith(b"-ERR ")
    assert b"transaction" in refusal
    assert aborted.startswith(b"-EXECABORT")
    assert raw.ask("EXISTS no") == b":0\r\n"


def test_a_key_that_may_only_read_reads(cluster, raw):
    raw.ask("SET role 1")
    with gateway(cluster.folder, key=cluster.folder / "reader.key") as ours, Raw(ours.port) as link:
        replies = link.pipeline("GET role", "DEL role", "MULTI", "EXISTS role", "EXEC", "NO")
        assert replies[1] == b"-ERR client reader has the role read, and this needs write\r\n"
        assert [replies[0], replies[4]] == [b"$1\r\n1\r\n", b"*1\r\n:1\r\n"]
        assert b"role" in link.ask("SCAN 0 MATCH role")
    assert ours.observed[:2] == [("get", "ok"), ("del", "rejected")]
    assert ours.observed[-2:] == [("other", "rejected"), ("scan", "ok")]


def test_another_application_is_sent_nothing(tmp_path):
    folder = support.found(tmp_path / "cluster", "--app", "fides_bft.kv.memory:MemoryKeyValue")
    with gateway(folder) as ours, Raw(ours.port) as link:
        assert all(b"and not kv" in reply for reply in link.pipeline("SET a 1", "GET a"))
    assert ours.calls == []


@pytest.mark.parametrize("start", ["POST / HTTP/1.1", "PUT / HTTP/1.1\r\nHost: localhost"])
def test_http_is_dropped(served, raw, start):
    with Raw(served.port) as browser:
        browser.socket.sendall(f"{start}\r\n\r\nSET page 1\r\n".encode())
        assert OK not in browser.rest()
    assert raw.ask("GET page") == NIL


# Unknown outcomes


def test_an_unknown_outcome_is_said_so_and_is_not_retried(cluster, served, monkeypatch):
    with client(served.port) as db:
        db.set("unknown", 0)
        before = len(served.calls)
        with monkeypatch.context() as patch, without_quorum(cluster):
            patch.setattr(limits, "REDIS_CALL_S", 0.1)
            with pytest.raises(redis.ResponseError, match=r"^UNKNOWN .* may or may not"):
                db.incr("unknown")
        assert served.calls[before:] == [Kind.APPLY]
        assert served.observed[-1] == ("incrby", "unknown")
        assert db.get("unknown") in (b"0", b"1")


def test_what_was_sent_behind_an_unknown_outcome_is_not_run(cluster):
    with without_quorum(cluster), gateway(cluster.folder, timeout_s=0.1) as ours:
        with Raw(ours.port) as link:
            replies = link.pipeline("SET u 1", "PING", "GETSET u 2", "MULTI", "DEL u", "EXEC")
            assert replies[0].startswith(b"-UNKNOWN ")
            assert replies[1] == PONG
            assert replies[2].startswith(b"-ERR not run, since the outcome of an earlier")
            assert replies[5].startswith(b"-EXECABORT Transaction discarded because of: not run")
            assert link.ask("GET u").startswith(b"-UNKNOWN ")
        assert ours.calls == [Kind.APPLY, Kind.QUERY]


def test_stopping_answers_what_is_under_way_and_closes(cluster):
    with without_quorum(cluster), ExitStack() as links:
        with gateway(cluster.folder) as ours:
            idle, busy = (links.enter_context(Raw(ours.port)) for _ in range(2))
            busy.send("SET stop 1", "GETSET stop 2")
            wait_for(lambda: ours.calls, "the call")
        assert busy.reply().startswith(b"-UNKNOWN ")
        assert busy.rest() == b"-ERR not run, since the gateway is stopping\r\n"
        assert idle.rest() == b""


# Strangers


def test_nothing_runs_without_the_secret(guarded):
    before = len(guarded.calls)
    with Raw(guarded.port) as link:
        large = [b"ECHO", bytes(limits.REDIS_STRANGER_BYTES)]
        assert set(link.pipeline("GET a", "PING", "MULTI", "INFO", large)) == {NO_AUTH}
        assert link.ask("HELLO 3").startswith(b"-NOAUTH ")
        for wrong in "AUTH no", "AUTH ", "HELLO 3 AUTH default no", [b"AUTH", b"x", LOG_IN[1]]:
            assert link.ask(wrong).startswith(b"-WRONGPASS ")
        assert link.ask("SET a 1") == NO_AUTH
        replies = link.pipeline(LOG_IN, large, "RESET", "GET a")
        assert [reply[:6] for reply in replies] == [OK, b"$16384", b"+RESET", NO_AUTH[:6]]
    assert len(guarded.calls) == before


def test_wrong_secrets_end_the_connection(guarded):
    with Raw(guarded.port) as link:
        link.send(*["AUTH no"] * limits.REDIS_GUESSES, LOG_IN)
        assert link.rest().count(b"\r\n") == limits.REDIS_GUESSES


def test_a_stranger_has_a_time_limit_and_a_client_has_none(guarded, monkeypatch):
    with Raw(guarded.port) as known:
        assert known.ask(LOG_IN) == OK
        monkeypatch.setattr(limits, "REDIS_STRANGER_S", 0.05)
        with Raw(guarded.port) as stranger:
            assert stranger.rest() == b""
        assert known.pipeline("PING", "RESET")[0] == PONG
        assert known.rest() == b""


def test_connections_are_bounded_and_strangers_give_way(cluster, monkeypatch):
    monkeypatch.setattr(limits, "REDIS_LINKS", 2)
    with gateway(cluster.folder, SECRET.encode()) as ours, ExitStack() as links:
        stranger, *known = (links.enter_context(Raw(ours.port)) for _ in range(3))
        assert [link.ask(LOG_IN) for link in known] == [OK, OK]
        assert stranger.rest() == b""
        with Raw(ours.port) as extra:
            assert extra.rest() == b"-ERR max number of clients reached\r\n"
        assert known[0].ask("PING") == PONG
