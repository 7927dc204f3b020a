"""An enclave as a service: it outlives its replica, and answers no one else."""

import os
import socket
from contextlib import ExitStack, closing

import pytest

from fides_bft import limits
from fides_bft.base import crypto, framing
from fides_bft.cluster import files
from fides_bft.cluster.config import ReplicaSettings
from fides_bft.enclave.calls import Attest, Claim, Evidence, Greeting, Identity
from fides_bft.net.enclave_link import EnclaveLink, service_address
from tests.real.durability import connect, found_small
from tests.real.fleet import Fleet, refusal
from tests.real.support import PATIENCE_S, error_of, run, status, wait_for


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """One replica under `sealed`, so that each write needs its enclave."""
    with Fleet(found_small(tmp_path_factory.mktemp("service"), replicas=1)) as fleet:
        fleet.use_service("replica-0")
        fleet.start("replica-0")
        yield fleet


@pytest.fixture
def served(fleet):
    fleet.serve("replica-0")
    fleet.level()
    yield fleet
    fleet.kill(enclaves=["replica-0"])


def test_a_replica_waits_for_a_service_that_is_late_or_restarts(fleet):
    def says_so():
        return status(fleet.folder)["replicas"][0]["trouble"] == "its enclave is out of reach"

    with connect(fleet.folder) as db:
        for count in (1, 2):
            wait_for(says_so, "the replica to miss its enclave")
            fleet.serve("replica-0")
            assert db.incr(b"late") == count
            service = fleet.enclaves.pop("replica-0")
            service.process.kill() if count == 1 else service.process.terminate()
            service.wait()
    assert (service.process.returncode, service.stderr) == (0, "")
    assert fleet.epoch == 0


def test_strangers_neither_get_answers_nor_keep_the_owner_out(served):
    home, address = served.folder / "replica-0", served.service("replica-0")
    owner, replica = files.read_key(home / "identity.key"), served.replicas["replica-0"]
    said = replica.stdout

    def link():
        return closing(EnclaveLink(home, address))

    with ExitStack() as stack, connect(served.folder) as db:
        for sealed in (True, False):
            with link() as stranger:
                error = refusal(stranger.claim, crypto.Signer(os.urandom(32)), sealed)
                assert "belongs to another replica" in error
        with link() as first, link() as second:
            replayed = Claim(owner.key, True, owner.sign(first.ask(None, Greeting).statement(True)))
            second.ask(None, Greeting)
            assert "signature is wrong" in refusal(second.ask, replayed, Identity)
            refusal(first.ask, Attest(bytes(32)), Evidence)

        junk = [b"GET / HTTP/1.0\r\n\r\n", framing.HEADER.pack(1, 2**31), framing.frame([1])]
        for sent in junk + [b"", b"\1"] * limits.ENCLAVE_STRANGERS:
            caller = stack.enter_context(socket.socket(socket.AF_UNIX))
            caller.settimeout(PATIENCE_S)
            caller.connect(service_address(address, home)[1])
            assert caller.recv(100)
            caller.sendall(sent)
        assert db.incr(b"n") == 1
        assert replica.stdout.count("enclave") == said.count("enclave")

        served.kill("replica-0")
        served.start("replica-0")
        assert db.incr(b"n") == 2
        caller.setblocking(False)
        with pytest.raises(BlockingIOError):  # The owner did not wait for it to be sent away.
            caller.recv(1)


def test_a_wrong_address_is_explained_and_can_be_put_right(served, tmp_path):
    error = error_of("enclave", tmp_path, "--listen", served.service("replica-0"))
    assert "already in use" in error
    assert "unix:PATH" in error_of("enclave", tmp_path, "--listen", "-", exits=2)
    join = "join", tmp_path / "new", "--address", "127.0.0.1:1", "--cluster", served.folder
    assert "cannot reach the enclave" in refusal(run, *join, "--enclave", served.service("none"))
    assert not (tmp_path / "new").exists()
    error = refusal(run, *join, "--enclave", served.service("replica-0"))
    assert "belongs to another replica" in error
    assert "enclave" not in (tmp_path / "new" / "replica.toml").read_text()
    served.serve("new")
    served.wait_for_services()
    run(*join, "--enclave", served.service("new"), "--endorsements", tmp_path)
    settings = ReplicaSettings.load(tmp_path / "new")
    assert (settings.enclave, settings.endorsements) == (served.service("new"), str(tmp_path))
