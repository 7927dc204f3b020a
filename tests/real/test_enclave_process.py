"""The enclave is a process of its own, which lives exactly as long as its replica."""

import os
import pkgutil
import signal

import pytest

from fides_bft import kv, limits
from tests.real.support import (
    PATIENCE_S,
    children,
    found,
    wait_until_ended,
    wait_until_level,
)

TRUSTED = {
    f"enclave.{name}"
    for name in ("backends", "backends.software", "components", "core", "service", "vault")
}
SHARED = {"enclave", "enclave.calls", "enclave.committee", "errors"}
SHARED |= {"base", "base.codec", "base.crypto", "base.framing"}
# Only `limits.enclave` is staged for an image. Outside one, its package loads the rest.
SHARED |= {"limits", *(f"limits.{module.name}" for module in pkgutil.iter_modules(limits.__path__))}

# Python runs this on starting, so each process lists every module that it looks for.
SPY = """
import os, sys

class Spy:
    def find_spec(self, name, *_):
        with open(os.path.join(os.path.dirname(__file__), str(os.getpid())), "a") as file:
            print(name, file=file)

sys.meta_path.insert(0, Spy())
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return found(tmp_path_factory.mktemp("enclave"), replicas=1)


@pytest.fixture
def start(folder, spawn):
    def start(**options):
        replica = spawn("start", folder / "replica-0", **options)
        wait_until_level(folder)
        with kv.Client(folder, timeout=PATIENCE_S) as db:
            db.incr(b"n")
        (enclave,) = children(replica.pid)
        return replica, enclave

    return start


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["TERM", "KILL"])
def test_the_enclave_ends_with_its_replica(start, number):
    replica, enclave = start()
    replica.process.send_signal(number)
    replica.wait()
    wait_until_ended([enclave])
    assert replica.stderr == ""


def test_a_replica_whose_enclave_dies_says_so_and_starts_another(start, folder):
    replica, enclave = start()
    with kv.Client(folder, timeout=PATIENCE_S) as db:
        before = db.incr(b"n")
        os.kill(enclave, signal.SIGKILL)
        assert db.incr(b"n") == before + 1
    assert "the enclave ended" in replica.stdout
    assert len(children(replica.pid)) == 1 and enclave not in children(replica.pid)


def test_the_host_loads_no_trusted_code_and_the_enclave_little_else(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SPY)
    search = [str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]
    replica, enclave = start(env={"PYTHONPATH": os.pathsep.join(search)})
    replica.process.terminate()
    replica.wait()

    def loaded(pid):
        names = (tmp_path / str(pid)).read_text().split()
        return {name.removeprefix("fides_bft.") for name in names if name.startswith("fides_bft.")}

    assert "server.server" in loaded(replica.pid)
    assert not loaded(replica.pid) & TRUSTED
    assert loaded(enclave) == TRUSTED | SHARED | {"enclave.__main__"}
