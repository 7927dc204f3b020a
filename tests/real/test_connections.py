"""A replica that is short of files, among strangers and leaked clients."""

import asyncio
import socket
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from fides_bft import kv, limits
from fides_bft.client.settings import Settings
from fides_bft.net.handshake import Credentials, Dialler
from fides_bft.net.link import CROWDED
from fides_bft.wire.messages import GetReport, Report
from tests.net.support import in_loop
from tests.real import support
from tests.real.support import FIDES, PATIENCE_S, Background, address_of, found, wait_for
from tests.real.wire import Wire

FILES = limits.RESERVED_FILES + 80


def limited(command, *arguments):
    return Background(*arguments, program=["sh", "-c", f'{command}; exec "$@"', "sh", *FIDES])


@contextmanager
def serving(folder, command=f"ulimit -n {FILES}"):
    with limited(command, "start", folder / "replica-0") as replica:
        wait_for(lambda: "serving at" in replica.stdout or replica.stderr, "it to start")
        assert not replica.stderr
        yield replica
        assert replica.process.poll() is None
        assert "Traceback" not in replica.stdout + replica.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return found(tmp_path_factory.mktemp("connections"), "--client", "app:read", replicas=1)


@pytest.fixture
def replica(folder):
    with serving(folder) as replica:
        yield replica


def test_silent_connections_leave_files_for_storage_and_room_for_clients(folder, replica):
    with ExitStack() as stack:
        for _ in range(FILES + 50):
            stack.enter_context(socket.create_connection(address_of(folder, 0), PATIENCE_S))
        with kv.Client(folder, timeout=PATIENCE_S) as db:
            db.put("key", "value")
        if (descriptors := Path(f"/proc/{replica.pid}/fd")).is_dir():
            assert len(list(descriptors.iterdir())) < FILES / 2
    assert "leaves room for" in replica.stdout
    wait_for(lambda: "unidentified ones from 127.0.0.1" in replica.stdout, "the warning")


@pytest.mark.parametrize("key", ["client.key", "app.key"])
def test_leaked_clients_lock_out_no_operator(folder, replica, key, tmp_path):
    with ExitStack() as stack:
        busy, *leaked = (stack.enter_context(Wire(folder, key).greet()) for _ in range(2))
        for _ in range(100):
            busy.send(GetReport())
            busy.expect(Report)
            leaked.append(stack.enter_context(Wire(folder, key).greet()))
        assert leaked[0].refusal().startswith(CROWDED)
        support.wait_until_level(folder)
        support.run("backup", tmp_path / "backup", "--cluster", folder)
        if key == "app.key":
            member = "--as", folder / "replica-0", "--timeout", PATIENCE_S
            support.run("client", "remove", "app", *member)
    assert 1 <= replica.stdout.count("does it leak clients?") < 10


def test_the_soft_limit_is_raised_and_a_useless_hard_one_is_named(folder):
    with serving(folder, "ulimit -Sn 100"), ExitStack() as stack:
        for _ in range(120):
            stack.enter_context(Wire(folder).greet())
    with limited("ulimit -n 100", "start", folder / "replica-0") as replica:
        assert replica.wait() != 0
        assert "may open only 100 files" in replica.stdout + replica.stderr


@pytest.mark.parametrize(("reason", "stays_away"), [(CROWDED, True), ("another reason", False)])
@in_loop
async def test_an_evicted_client_stays_away(folder, monkeypatch, reason, stays_away):
    async def refused(_):
        return f"refused us: {reason}"

    async def sleep(pause_s):
        raise InterruptedError(pause_s)

    monkeypatch.setattr(Dialler, "_connect", refused)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    own = Credentials(b"", Settings.load(folder, None, 1).signer)
    with pytest.raises(InterruptedError) as paused:
        await Dialler(address_of(folder, 0), b"", own, int, print, len, print).run()
    assert (paused.value.args[0] >= limits.EVICTED_S) == stays_away
