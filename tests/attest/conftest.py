import threading
from http.server import ThreadingHTTPServer

import pytest

from tests.attest.services import Handler


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    """The folder of a test root."""
    return tmp_path_factory.mktemp("root")


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.routes, server.asked, server.dripping = {}, [], False
        server.url, server.done = f"http://127.0.0.1:{server.server_port}", threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.done.set()
        server.shutdown()
