"""One client, made before gunicorn forks, in each kind of worker."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest

from fides_bft import kv
from tests.real.support import PATIENCE_S, ROOT, found, reserve_ports, running, wait_for

REQUESTS = 120
REQUESTS_PER_WORKER = 20
"""So that workers also exit, and are replaced, while others are in calls."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with running(found(tmp_path_factory.mktemp("gunicorn"))) as cluster:
        yield cluster.folder


@pytest.mark.long
@pytest.mark.parametrize("kind", ["sync", "gthread", "gevent"])
def test_no_increment_is_lost_or_doubled(folder, spawn, kind):
    port = reserve_ports()

    def is_listening():
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return True

    def count(_):
        """None if a worker that is leaving drops the connection, which it does unread."""
        with (
            suppress(ConnectionError),
            closing(HTTPConnection("127.0.0.1", port, PATIENCE_S)) as link,
        ):
            link.request("GET", "/")
            return tuple(map(int, link.getresponse().read().split()))

    server = spawn(
        *("--preload", "--workers", 2, "--worker-class", kind, "--bind", f"127.0.0.1:{port}"),
        *("--threads", 4 if kind == "gthread" else 1, "--max-requests", REQUESTS_PER_WORKER),
        "--no-control-socket",
        "tests.real.web_counter",
        program=[sys.executable, "-m", "gunicorn"],
        env={"COUNTER_CLUSTER": folder, "COUNTER_KEY": kind},
        cwd=ROOT,
    )
    wait_for(is_listening, "gunicorn to listen")
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda n: wait_for(lambda: count(n), "an answer"), range(REQUESTS)))
    counts, workers = zip(*answers, strict=True)
    assert sorted(counts) == list(range(1, REQUESTS + 1))
    assert len(set(workers)) > 1
    server.process.terminate()
    assert server.wait() == 0
    assert "Traceback" not in server.stderr
    with kv.Client(folder, timeout=PATIENCE_S) as db:
        assert db.get(kind) == b"%d" % REQUESTS
