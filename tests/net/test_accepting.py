"""Who gives way when a listener is full, and that nothing stops or swamps it."""

import asyncio
import errno
import logging
import os
import random
import socket
import ssl
import sys
from collections import Counter
from contextlib import ExitStack, asynccontextmanager, suppress

import pytest

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.net import tls
from fides_bft.net.accepting import Listener, source_of
from fides_bft.net.groups import Groups
from fides_bft.net.handshake import dialler_context
from tests.net.support import in_loop, until
from tests.real.support import PATIENCE_S

OTHER = "127.0.0.2"
two_addresses = pytest.mark.skipif(sys.platform != "linux", reason="loopback has one address")


class Scene:
    """A connection proves itself by sending anything over TLS."""

    def __init__(self):
        self.begun, self.proved, self.stack = [], [], ExitStack()

    async def serve(self, accepted):
        self.begun.append(accepted)
        reader = asyncio.StreamReader()
        await accepted.open(asyncio.StreamReaderProtocol(reader))
        if await reader.read(1):
            accepted.mark_busy()
            self.proved.append(accepted)
            await reader.read()

    def connect(self, says=b"", host="127.0.0.1"):
        link = self.stack.enter_context(socket.create_connection(self.address, None, (host, 0)))
        link.sendall(says)
        link.setblocking(False)
        return link

    async def begin(self, host="127.0.0.1"):
        """A handshake that goes no further."""
        count, link = len(self.begun), self.connect(client_hello(), host)
        await until(lambda: len(self.begun) > count)
        return link

    async def prove(self):
        count = len(self.proved)
        _, writer = await asyncio.open_connection(*self.address, ssl=dialler_context())
        self.stack.callback(writer.transport.abort)
        writer.write(b"!")
        await until(lambda: len(self.proved) > count)
        return writer


def client_hello():
    outgoing = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        dialler_context().wrap_bio(ssl.MemoryBIO(), outgoing).do_handshake()
    return outgoing.read()


def is_closed(link):
    try:
        while link.recv(65_536):
            pass
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


@pytest.fixture
def listening(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(limits, "STRANGER_GRACE_S", PATIENCE_S)
    context = tls.listener_context(crypto.Signer(os.urandom(32)), tmp_path)

    @asynccontextmanager
    async def start(most, patience_s=4 * PATIENCE_S, kind=socket.socket):
        scene, bound = Scene(), kind()
        bound.bind(("127.0.0.1", 0))
        scene.address, log = bound.getsockname(), logging.getLogger("test")
        scene.listener = Listener([bound], scene.serve, most, context, patience_s, log)
        await scene.listener.start_serving()
        with scene.stack:
            yield scene
        scene.listener.close()
        await scene.listener.abort_connections()

    yield start
    assert [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR] == []


@in_loop
async def test_silent_connections_get_no_tls_and_displace_only_each_other(listening, caplog):
    async with listening(8) as scene:
        proved, far = await scene.prove(), await scene.begin()
        silent = [scene.connect() for _ in range(100)]
        await until(lambda: all(map(is_closed, silent[:-6])))
        assert (len(scene.listener), len(scene.begun)) == (8, 2)
        await scene.prove()
        assert not is_closed(far)
        assert not proved.is_closing()
    assert caplog.text.count("unidentified ones from 127.0.0.1") == 1


@in_loop
async def test_a_stalled_handshake_gives_way_only_after_its_grace(listening, monkeypatch):
    async with listening(4) as scene:
        stalled = [await scene.begin() for _ in range(4)]
        late = scene.connect()
        await until(lambda: is_closed(late))
        assert not any(map(is_closed, stalled))
        monkeypatch.setattr(limits, "STRANGER_GRACE_S", 0)
        await scene.prove()
        await until(lambda: is_closed(stalled[0]))


@two_addresses
@pytest.mark.parametrize(("most", "strangers"), [(4, 100), (100, 4)])
@in_loop
async def test_a_flood_spares_a_slow_handshake_from_elsewhere(
    listening, monkeypatch, most, strangers
):
    monkeypatch.setattr(limits, "STRANGER_GRACE_S", 0)
    monkeypatch.setattr(limits, "STRANGERS", strangers)
    async with listening(most) as scene:
        far = await scene.begin()
        flood = [await scene.begin(OTHER) for _ in range(20)]
        await until(lambda: all(map(is_closed, flood[:-3])))
        assert not is_closed(far)


@two_addresses
@in_loop
async def test_handshakes_begin_a_few_in_a_turn_and_sources_alternate(listening):
    async with listening(100) as scene:
        for host in [OTHER] * 50 + ["127.0.0.1"]:
            scene.connect(client_hello(), host)
        while (before := len(scene.begun)) < 51:
            await asyncio.sleep(0)
            assert len(scene.begun) - before <= limits.HANDSHAKES_PER_TURN
        assert "127.0.0.1" in [each.host for each in scene.begun[:2]]


@in_loop
async def test_a_burst_waits_for_its_handshakes_and_none_is_lost(listening, monkeypatch):
    monkeypatch.setattr(limits, "STRANGERS", 20)
    async with listening(60) as scene:
        await asyncio.gather(*(scene.prove() for _ in range(60)))
        await until(lambda: len(scene.proved) == 60)


@in_loop
async def test_strangers_displace_only_a_part_of_the_idle(listening):
    async with listening(8) as scene:
        writers = [await scene.prove() for _ in range(8)]
        for accepted in scene.proved:
            accepted.mark_idle()
        silent = [scene.connect() for _ in range(20)]
        await until(lambda: all(map(is_closed, silent[:-2])))
        await until(lambda: writers[0].is_closing() and writers[1].is_closing())
        assert not any(writer.is_closing() for writer in writers[2:])


@in_loop
async def test_silent_and_stalled_connections_have_a_time_limit(listening):
    async with listening(8, patience_s=0.1) as scene:
        links = scene.connect(), scene.connect(client_hello())
        await until(lambda: all(map(is_closed, links)) and not len(scene.listener))


@in_loop
async def test_running_out_of_files_pauses_accepting(listening, caplog):
    loop, tried_s = asyncio.get_running_loop(), []

    class Short(socket.socket):
        def accept(self):
            tried_s.append(loop.time())
            if len(tried_s) <= 3:
                raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
            return super().accept()

    async with listening(8, kind=Short) as scene:
        await scene.prove()
    assert tried_s[3] - tried_s[0] > 2 * limits.ACCEPT_RETRY_S
    assert caplog.text.count("cannot accept a connection: Too many open files") == 1


def test_an_ipv6_network_is_one_source():
    assert source_of("2001:db8::1") == source_of("2001:db8::ffff:2%eth0") == "2001:db8::/64"
    assert source_of("2001:db8:0:1::1") != source_of("2001:db8::1")
    assert source_of("::ffff:192.0.2.1") == source_of("192.0.2.1") != source_of("192.0.2.2")


def test_groups_always_know_their_largest():
    chance, groups, model = random.Random(1), Groups(), set()
    for _ in range(5000):
        pair = chance.randrange(4), chance.randrange(5)
        if (action := chance.random()) < 0.45:
            groups.add(*pair)
            model.add(pair)
        elif action < 0.8:
            groups.discard(*pair)
            model.discard(pair)
        elif model:
            model.remove(groups.pop_in_turn())
        counts = Counter(owner for owner, _ in model)
        assert (len(groups), groups.most) == (len(model), max(counts.values(), default=0))
        assert not model or counts[groups.largest()] == groups.most
