"""The HTTP API over a real cluster: its routes, its guard and its bounds."""

import base64
import json
import logging
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from itertools import islice
from urllib.parse import quote

import pytest

from fides_bft import kv, limits
from fides_bft.client.ops import status
from fides_bft.gateway.http.problems import STATUSES
from fides_bft.gateway.http.routes import ROUTES
from fides_bft.gateway.metrics import Metrics
from tests.gateway.http_support import Caller, answer_on, head, in_thread, message_of, read
from tests.real import support
from tests.real.support import PATIENCE_S, wait_for

EVERY_BYTE = bytes(range(256))
SECRET = "open: sésame"


def b64(data):
    return base64.b64encode(data).decode()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    options = "--store", "memory", "--client", "auditor:read"
    folder = support.found(tmp_path_factory.mktemp("http") / "cluster", *options)
    with support.running(folder):
        yield folder


@pytest.fixture(scope="module")
def db(folder):
    with kv.Client(folder, timeout=PATIENCE_S) as client:
        yield client


@pytest.fixture(scope="module")
def call(folder):
    with in_thread(folder) as port:
        yield Caller(port)


@pytest.fixture
def bounded(folder, monkeypatch):
    """A gateway for this test alone, with some bounds changed."""

    def start(secret=None, key=None, **changed):
        for name, value in changed.items():
            monkeypatch.setattr(limits, name, value)
        return Caller(stack.enter_context(in_thread(folder, secret, key)), secret)

    with ExitStack() as stack:
        yield start


@pytest.fixture(autouse=True)
def _nothing_is_logged_as_a_fault(caplog):
    yield
    assert [r for r in caplog.get_records("call") if r.levelno >= logging.ERROR] == []


# Routes


def test_a_key_is_put_read_and_deleted(call, db):
    assert call.ok("PUT /v1/kv/a/b", {"value": "é"}) == {"ok": True}
    assert db.get("a/b") == "é".encode()
    assert call.ok("GET /v1/kv/a%2Fb") == {"key": "a/b", "value": "é"}
    assert call.ok("DELETE /v1/kv/a/b") == {"deleted": True}
    assert call.ok("DELETE /v1/kv/a/b") == {"deleted": False}
    for route in ("kv", "raw"):
        assert "'a/b'" in call.refused(404, "key_not_found", f"GET /v1/{route}/a/b")


@pytest.mark.parametrize(
    "key", [b"", b"/", b"//x/", b"x/../y", b"a+b c", b"%2F", b"{}?#\n", EVERY_BYTE * 16], ids=len
)
def test_any_bytes_can_be_a_key_or_a_value(call, db, key):
    path = quote(key, safe="/+")
    call.ok(f"PUT /v1/raw/{path}", EVERY_BYTE + key)
    assert db.get(key) == call(f"GET /v1/raw/{path}").body == EVERY_BYTE + key
    named = {"key": key.decode()} if key.isascii() else {"key_base64": b64(key)}
    assert call.ok(f"GET /v1/kv/{path}") == named | {"value_base64": b64(EVERY_BYTE + key)}
    call.ok(f"PUT /v1/kv/{path}", {"value_base64": ""})
    assert call.ok("POST /v1/get", {"keys": [named]}) == {"items": [named | {"value": ""}]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_json_is_read_however_it_was_saved(call, db, encoding):
    body = f'{{"value": "é€😀 {encoding}"}}\r\n'.encode(encoding)
    call.ok("PUT /v1/kv/saved", body, {"Content-Type": "application/x-www-form-urlencoded"})
    assert db.get("saved").decode() == f"é€😀 {encoding}"


def test_the_largest_value_passes_with_every_byte_escaped(call):
    value = "\0" * limits.VALUE_BYTES
    call.ok("PUT /v1/kv/large", {"value": value})
    assert call.ok("GET /v1/kv/large")["value"] == value
    assert call("HEAD /v1/raw/large").headers["Content-Length"] == str(limits.VALUE_BYTES)
    message = call.refused(422, "rejected", "PUT /v1/raw/large", value + "!")
    assert str(limits.VALUE_BYTES) in message


def test_a_scan_goes_from_page_to_page(call, db):
    pairs = {b"s &+/" + bytes([byte]): b"%d" % byte for byte in (0, 32, 37, 38, 43, 128, 255)}
    db.put_many(pairs | {b"s &+0": b"outside"})
    path, pages = "/v1/scan?prefix=s+%26%2B/&limit=2", []
    while path:
        page = call.ok(f"GET {path}")
        path, pages = page["next"], [*pages, [item["value"] for item in page["items"]]]
    assert pages == [["0", "32"], ["37", "38"], ["43", "128"], ["255"]]
    assert call.ok("GET /v1/scan?prefix=nothing") == {"items": [], "next": None}


def test_increments_from_many_callers_all_count(call):
    with ThreadPoolExecutor(8) as pool:
        values = pool.map(lambda _: call.ok("POST /v1/incr/count")["value"], range(40))
    assert sorted(values) == list(range(1, 41))
    assert call.ok("POST /v1/incr/count", {"amount": -50}) == {"value": -10}
    assert "64-bit" in call.refused(422, "rejected", "POST /v1/incr/count", {"amount": -(2**63)})


def test_a_transaction_is_all_or_nothing(call, db):
    db.put_many({b"t1": b"\xff", b"t2": b"text"})
    keys = ["t1", "t2", "t3", "t4"]
    before = call.ok("POST /v1/get", {"keys": keys})["items"]
    assert before[2] == {"key": "t3", "value": None}
    writes = {
        "put": [{"key": "t3", "value_base64": b64(b"\xfe")}],
        "delete": [{"key_base64": b64(b"t1")}, "t2"],
        "incr": [{"key": "t4", "amount": 7}],
    }
    for wrong in ({"value": "other"}, {"value": None}, {"exists": False}):
        body = writes | {"expect": [{"key": "t2"} | wrong]}
        assert call.ok("POST /v1/transact", body) == {"applied": False}
    for refused in (
        {"put": writes["put"], "incr": [{"key": "t2"}]},
        {"put": writes["put"] * 2},
        {"incr": [{"key": "t4"}, {"key_base64": b64(b"t4")}]},
        {"put": writes["put"], "delete": ["t3"]},
        writes | {"expect": [{"key": "t2", "value": "other"}, {"key": "t2", "exists": True}]},
    ):
        call.refused(422, "rejected", "POST /v1/transact", refused)
    assert call.ok("POST /v1/get", {"keys": keys})["items"] == before

    expect = [{"key": "t1", "exists": True}, *before[1:]]
    assert call.ok("POST /v1/transact", writes | {"expect": expect}) == {"applied": True}
    assert db.get_many(keys) == [None, None, b"\xfe", b"7"]


@pytest.mark.parametrize(
    ("request_", "body", "cause"),
    [
        ("PUT /v1/kv/bad", "plain", "not JSON"),
        ("PUT /v1/kv/bad", "", "is empty"),
        ("POST /v1/transact", "", "is empty"),
        ("PUT /v1/kv/bad", {}, "exactly one of `value`, `value_base64`"),
        ("PUT /v1/kv/bad", {"value": "a", "value_base64": ""}, "exactly one"),
        ("PUT /v1/kv/bad", {"value": 1}, "Expected `str`"),
        ("PUT /v1/kv/bad", {"value": None}, "Expected `str`"),
        ("PUT /v1/kv/bad", {"value": "a", "ttl": 1}, "unknown field `ttl`"),
        ("PUT /v1/kv/bad", {"\ud800": 1}, "wrong body"),
        ("PUT /v1/kv/bad", {"value_base64": "a b!"}, "base64"),
        ("PUT /v1/kv/bad", '{"value": "a", "value": "b"}', "twice"),
        ("PUT /v1/kv/bad", b'{"value": "caf\xe9"}', "not UTF-8"),
        ("PUT /v1/kv/bad", "[" * 10_000, "too deep"),
        ("PUT /v1/kv/bad?ttl=1", {"value": "a"}, "no query parameter 'ttl'"),
        ("PUT /v1/kv/bad%", {"value": "a"}, "%25"),
        ("PUT /v1/kv/bad#1", {"value": "a"}, "%23"),
        ("DELETE /v1/kv/bad", {"value": "a"}, "takes no body"),
        ("POST /v1/incr/bad", {"amount": 1.5}, "Expected `int`"),
        ("POST /v1/incr/bad", {"amount": 2**63}, "<="),
        ("POST /v1/incr/bad", '{"amount": ' + "9" * 5000 + "}", "too long"),
        ("POST /v1/transact", {"expect": [{"key": "bad"}]}, "`exists`"),
        ("POST /v1/transact", {"puts": []}, "expect, put, delete, incr"),
        ("POST /v1/get", {"keys": [""] * (limits.HTTP_ENTRIES + 1)}, str(limits.HTTP_ENTRIES)),
        ("GET /v1/scan?limit=0", None, ">= 1"),
        ("GET /v1/scan?prefix=a&prefix=b", None, "twice"),
        ("GET /v1/watch?after=-1", None, ">= 0"),
        ("GET /v1/watch?from=1", None, "use prefix, after"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_wrong_request_is_named_and_not_applied(call, db, request_, body, cause):
    assert cause in call.refused(400, "bad_request", request_, body)
    assert list(db.scan("bad")) == []


def test_headers_that_would_change_a_write_are_not_ignored(call):
    for header in (
        {"If-None-Match": "*"},
        {"If-Match": '"1"'},
        {"Content-Encoding": "gzip"},
        {"Content-Range": "bytes 5-5/6"},
    ):
        call.refused(400, "bad_request", "PUT /v1/raw/bad", b"a", header)
    coded = head("PUT /v1/raw/bad", "Transfer-Encoding: gzip, chunked") + b"1\r\na\r\n0\r\n\r\n"
    with call.socket(coded) as link:
        assert "Transfer-Encoding" in message_of(answer_on(link), 400, "bad_request")


def test_an_offer_to_upgrade_loses_no_body(call, db):
    """As `curl --http2` makes."""
    offer = "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: "
    with call.socket() as link:
        for value in (b"one", b"two"):
            link.sendall(head("PUT /v1/raw/h2c", *offer, "Content-Length: 3") + value[:1])
            call.wait_for_metric("http_held_bytes", 1)
            link.sendall(value[1:])
            assert (answer_on(link).status, db.get("h2c")) == (200, value)


def test_errors_below_the_routes_are_json_too(call):
    call.refused(404, "route_not_found", "GET /v2/kv/a")
    assert "PUT" in call.refused(405, "method_not_allowed", "POST /v1/kv/a")
    assert "PUT" in call("POST /v1/kv/a").headers["Allow"]
    for sent in (b"PING\r\n\r\n", head("GET /" + "a" * limits.HTTP_LINE_BYTES)):
        with call.socket(sent) as link:
            message_of(answer_on(link), 400, "bad_request")


def test_a_reader_s_key_cannot_write(bounded, folder):
    call = bounded(key=folder / "auditor.key")
    assert "role read" in call.refused(422, "rejected", "PUT /v1/raw/bad", b"a")
    call.refused(404, "key_not_found", "GET /v1/kv/bad")


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_curl(call, tmp_path):
    def curl(path, *options):
        command = ["curl", "-qsSf", "--noproxy", "*", f"127.0.0.1:{call.port}{path}", *options]
        return subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE_S).stdout

    (file := tmp_path / "file").write_bytes(EVERY_BYTE * 4096)
    assert curl("/v1/kv/c/é", "-X", "PUT", "-d", '{"value": "a&b=c+d"}') == b'{"ok":true}\n'
    assert curl("/v1/raw/c/é") == b"a&b=c+d"
    curl("/v1/raw/c/a%20file", "-T", file, "-H", "Transfer-Encoding: chunked")
    assert curl("/v1/raw/c/a%20file") == file.read_bytes()
    page = json.loads(curl("/v1/scan", "-G", "--data-urlencode", "prefix=c/a f"))
    assert [item["key"] for item in page["items"]] == ["c/a file"]


# Watches


def test_a_watch_gives_its_position_then_changes_and_resumes(call, db):
    with call.watch("prefix=w/") as events:
        first = next(events)
        start = first["position"]
        assert first == {"type": "position", "position": start}
        db.put_many({b"w/a": b"1", b"elsewhere": b"", b"w/\xff": b"\xfe"})
        db.delete("w/a")
        seen = list(islice((event for event in events if event["type"] != "position"), 3))
    assert seen == [
        {"type": "put", "key": "w/a", "value": "1", "position": start + 1},
        {"type": "put", "key_base64": "dy//", "value_base64": "/g==", "position": start + 3},
        {"type": "delete", "key": "w/a", "position": start + 4},
    ]
    with call.watch(f"prefix=w/&after={start + 1}") as events:
        assert list(islice(events, 3)) == [{"type": "position", "position": start + 1}, *seen[1:]]
    assert "no position" in call.refused(422, "rejected", f"GET /v1/watch?after={2**62}")


def test_no_value_breaks_a_watch_s_line(call, db):
    start, value = db.watch().position, "\n\r\v\f\x1c\x85\u2028\u2029"
    db.put("lines", value)
    with closing(call.connect()) as connection:
        connection.request("GET", f"/v1/watch?prefix=lines&after={start}")
        _, line = islice(connection.getresponse(), 2)
    assert [json.loads(part)["value"] for part in line.decode().splitlines()] == [value]


def test_a_quiet_watch_repeats_its_position(bounded, db):
    with bounded(HTTP_HEARTBEAT_S=0.05).watch("prefix=quiet") as events:
        start = next(events)["position"]
        db.put("loud", "")
        assert {"type": "position", "position": start + 1} in islice(events, 1000)


def test_a_watch_is_told_when_the_gateway_stops(folder):
    with ExitStack() as stack:
        with in_thread(folder) as port:
            events = stack.enter_context(Caller(port).watch())
        first, *_, last = events
    assert (last["type"], last["code"], last["position"]) == (
        "error",
        "stopping",
        first["position"],
    )


def test_a_watcher_that_lags_costs_one_answer_and_is_told_where_it_fell_behind(bounded, db):
    call = bounded(HTTP_PATIENCE_S=10 * PATIENCE_S)
    with call.watch("prefix=lag") as events:
        start = next(events)["position"]
        db.put("lag", bytes(limits.VALUE_BYTES))  # As JSON it is more than sockets buffer.
        held = wait_for(lambda: call.metric("http_held_bytes"), "the watch to stall")
        for _ in range(limits.HISTORY_BYTES // limits.VALUE_BYTES + 1):
            db.put("lag", bytes(limits.VALUE_BYTES))
        assert call.metric("http_held_bytes") == held
        *_, change, error = events
    assert (change["type"], change["position"]) == ("put", start + 1)
    assert (error["type"], error["code"], error["position"]) == ("error", "fell_behind", start + 1)
    again = call(f"GET /v1/watch?after={start}")
    message_of(again, 410, "fell_behind")
    assert (again.json["position"], again.json["earliest"]) == (start, error["earliest"])


# Probes, metrics and the document


def test_probes_share_one_asking(bounded, folder, monkeypatch):
    askings, real = [], status.status
    before = support.wait_until_level(folder)
    call = bounded(GATEWAY_STATUS_AGE_S=PATIENCE_S, GATEWAY_STATUS_S=PATIENCE_S)
    monkeypatch.setattr(status, "status", lambda settings: askings.append(1) or real(settings))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(call.ok, ["GET /readyz"] * 30)) == [{"ok": True}] * 30
    shown = call.ok("GET /v1/status")
    assert len(askings) == 1
    direct = support.status(folder)
    assert (shown.keys(), shown["replicas"][0].keys()) == (direct.keys(), before[0].keys())
    assert (shown["ready"], shown["cluster"]) == (True, direct["cluster"])
    assert (shown["spare"], shown["degraded"], shown["app"]) == (1, False, "kv")
    assert (call.metric("spare"), call.metric("degraded"), len(askings)) == (1, 0, 2)


def test_metrics_count_by_route_and_outcome(bounded):
    call = bounded()
    for request in ("PUT /v1/raw/m", "GET /v1/kv/missing", "PUT /v1/kv/m", "GET /a", "GET /b"):
        call(request)
    for operation, outcome, count in [
        ("put_raw", "ok", 1),
        ("get", "ok", 1),
        ("put", "rejected", 1),
        ("other", "rejected", 2),
    ]:
        labels = {"protocol": "http", "operation": operation}
        assert call.metric("requests_total", **labels, outcome=outcome) == count
        assert call.metric("request_duration_seconds_count", **labels) == count


def test_labels_are_bounded_whatever_is_observed():
    metrics = Metrics()
    for number in range(2 * limits.GATEWAY_OPERATIONS):
        metrics.observe("redis", str(number), "ok", 0)
    operations = set(re.findall(rb'operation="(\w+)"', metrics.text()))
    assert len(operations) == limits.GATEWAY_OPERATIONS + 1


def test_the_document_and_the_manual_cover_every_route_and_error(call):
    document = call.ok("GET /openapi.json")
    listed = [(m.upper(), path) for path, methods in document["paths"].items() for m in methods]
    assert listed == [(route.method, route.path) for route in ROUTES]
    references = set(re.findall(r'"#/components/schemas/(\w+)"', json.dumps(document)))
    assert references == document["components"]["schemas"].keys()
    bodies = [document["paths"][f"/v1/{path}"]["post"] for path in ("get", "incr/{key}")]
    assert [each["requestBody"]["required"] for each in bodies] == [True, False]
    manual = (support.ROOT / "docs" / "gateway.md").read_text()
    names = [f"{method} {path.replace('{key}', 'KEY')}" for method, path in listed]
    assert [name for name in [*names, *STATUSES] if f"`{name}" not in manual] == []


# The guard


def test_all_but_the_probes_need_the_secret(bounded):
    stranger = Caller(bounded(SECRET).port)
    for request in ["GET /", "GET /page/live", "GET /a", *(f"{r.method} {r.path}" for r in ROUTES)]:
        if request in ("GET /livez", "GET /readyz"):
            wait_for(lambda request=request: stranger(request).status == 200, request)
        else:
            stranger.refused(401, "unauthorized", request)
    assert stranger("GET /").headers["WWW-Authenticate"].startswith("Basic ")

    def status_with(header):
        return stranger("GET /metrics", headers={"Authorization": header.encode()}).status

    def basic(text):
        return f"Basic {b64(text.encode())}"

    for right in (f"Bearer {SECRET}", f"bearer  {SECRET}", basic(f"me:{SECRET}")):
        assert status_with(right) == 200
    for wrong in (SECRET, "Bearer", f"Bearer {SECRET}!", basic(f"{SECRET}:"), "Basic é=", ""):
        assert status_with(wrong) == 401


def test_with_no_secret_only_loopback_names_are_served(call, bounded):
    for host in ("localhost", "LOCALHOST.:1", "127.0.0.2:80", "[::1]:7480"):
        call.ok("GET /livez", headers={"Host": host})
    for host in ("site.test", "localhost.site.test", "127.0.0.1.site.test:80", "a@localhost", "["):
        for request in ("GET /v1/scan", "GET /"):
            call.refused(403, "forbidden", request, headers={"Host": host})
    assert bounded("secret")("GET /metrics", headers={"Host": "site.test"}).status == 200


@pytest.mark.parametrize("secret", [None, "secret"])
def test_another_site_cannot_use_the_store(bounded, db, secret):
    call, key = bounded(secret), f"origin-{secret}"
    for headers in (
        {"Origin": "http://site.test"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        for request in (f"POST /v1/incr/{key}", f"GET /v1/kv/{key}", f"GET /%761/kv/{key}"):
            call.refused(403, "forbidden", request, headers=headers)
    assert db.get(key) is None
    call.ok(f"POST /v1/incr/{key}", headers={"Origin": f"http://127.0.0.1:{call.port}"})
    assert call("GET /", headers={"Sec-Fetch-Site": "cross-site"}).status == 200


def test_a_browser_would_not_render_a_stored_page(call):
    call.ok("PUT /v1/raw/page.html", "<script>alert(1)</script>", {"Content-Type": "text/html"})
    raw = call("GET /v1/raw/page.html").headers
    assert raw["Content-Type"] == "application/octet-stream"
    assert raw["Content-Disposition"] == "attachment"
    for headers in (raw, call("GET /v1/kv/page.html").headers, call("GET /v1/kv/<b>").headers):
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert "sandbox" in headers["Content-Security-Policy"]


# Bounds


def test_a_body_is_bounded_whether_or_not_its_size_is_announced(bounded):
    call = bounded(HTTP_BODY_BYTES=1000)
    with call.socket(head("PUT /v1/raw/bad", f"Content-Length: {2**40}")) as link:
        assert "1000" in message_of(answer_on(link), 413, "too_large")
    call.refused(413, "too_large", "PUT /v1/raw/bad", iter([bytes(600)] * 2))


def test_a_body_that_is_cut_short_is_not_applied(bounded, db):
    call = bounded()
    for framing, start in [("Content-Length: 9", b""), ("Transfer-Encoding: chunked", b"4\r\n")]:
        with call.socket(head("PUT /v1/raw/bad", framing) + start + b"half"):
            call.wait_for_metric("http_held_bytes", 4)
        call.wait_for_metric("http_held_bytes", 0)
    assert db.get("bad") is None


def test_all_requests_together_hold_only_so_much(bounded, db):
    db.put("held", bytes(100_000))
    call = bounded(HTTP_HELD_BYTES=150_000)
    with call.socket(head("PUT /v1/raw/slow", "Content-Length: 100001") + bytes(100_000)) as link:
        call.wait_for_metric("http_held_bytes", 100_000)
        assert "150000" in call.refused(503, "overloaded", "PUT /v1/raw/bad", bytes(100_000))
        call.refused(503, "overloaded", "POST /v1/get", {"keys": [""] * 1000})
        call.refused(503, "overloaded", "GET /v1/raw/held")
        call.ok("PUT /v1/raw/small", b"a")
        link.sendall(b"!")
        assert answer_on(link).status == 200
    assert call("GET /v1/raw/held").body == bytes(100_000)
    call.wait_for_metric("http_held_bytes", 0)


def test_slow_writers_are_cut_off(bounded, monkeypatch):
    call = bounded(HTTP_PATIENCE_S=0.1)
    with call.socket(head("PUT /v1/raw/bad", "Content-Length: 9") + b"half") as link:
        message_of(answer_on(link), 408, "too_slow")
    monkeypatch.setattr(limits, "HTTP_IDLE_S", 0.1)
    with call.socket(b"GET /livez HT") as link, suppress(ConnectionResetError):
        assert link.recv(1) == b""


def test_slow_readers_are_cut_off(bounded, db):
    call, start = bounded(HTTP_PATIENCE_S=0.1), db.watch().position
    db.put("unread", bytes(limits.VALUE_BYTES))
    for operation, path in [("get", "/v1/kv/unread"), ("watch", f"/v1/watch?after={start}")]:
        with call.socket(head(f"GET {path}")):
            wait_for(lambda name=operation: call.metric("requests_total", operation=name), path)
            call.wait_for_metric("http_connections", 1)
            assert call.metric("http_held_bytes") == call.metric("http_watches") == 0


def test_watches_and_requests_are_bounded_and_probes_still_answer(bounded):
    call = bounded(HTTP_WATCHES=1, HTTP_REQUESTS=2)
    with call.watch():
        assert "1 watches" in call.refused(503, "overloaded", "GET /v1/watch")
        with call.socket(head("PUT /v1/raw/bad", "Content-Length: 1")):
            wait_for(lambda: call("GET /metrics").status == 503, "the limit")
            assert "2 requests" in call.refused(503, "overloaded", "GET /v1/scan")
            call.ok("GET /livez")
    call.wait_for_metric("http_watches", 0)


def test_idle_connections_give_way_and_busy_ones_do_not(bounded, db):
    call = bounded(HTTP_CONNECTIONS=4, HTTP_REQUESTS=3)
    with call.watch("prefix=kept") as events, ExitStack() as stack:
        idle = [stack.enter_context(call.socket()) for _ in range(10)]
        assert call.metric("http_connections") == 4
        assert [link.recv(1) for link in idle[:8]] == [b""] * 8
        db.put("kept", "")
        assert any(event["type"] == "put" for event in events)


def test_a_connection_serves_on_after_errors(call):
    with closing(call.connect()) as connection:
        for path, wanted in [("/v1/raw/a?b", 400), ("/v2", 404), ("/v1/raw/again", 200)]:
            connection.request("PUT", path, bytes(200_000))
            assert read(connection.getresponse()).status == wanted
