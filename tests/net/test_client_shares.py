"""No key takes more than its share of a replica's links, time or memory."""

import asyncio
import os
import socket
import time
from collections import Counter
from functools import partial

import pytest

from fides_bft import limits
from fides_bft.base import codec, crypto, framing
from fides_bft.net import tls
from fides_bft.net.handshake import dialler_context
from fides_bft.net.link import Link
from fides_bft.server import client_shares
from fides_bft.server.client_shares import Memory, Turns
from fides_bft.server.client_slots import ClientSlots
from fides_bft.wire.messages import Goodbye
from tests.net.support import in_loop, until

# Links


class Room:
    def __init__(self, most):
        self.slots, self.most = ClientSlots(), most

    def enter(self, key, session, now_s=0.0):
        """Returns who gives way."""
        is_privileged = key.startswith(("admin", "member"))
        if evicted := self.slots.add((key, session), is_privileged, self.most, now_s):
            self.slots.remove(evicted)
        return evicted

    def fill(self, key, count):
        return [self.enter(key, session) for session in range(count)]


def test_one_key_may_have_all_the_room_until_others_want_their_share():
    room = Room(12)
    assert not any(room.fill("a", 12))
    room.fill("b", 50)
    room.fill("c", 50)
    assert [room.slots.count(key) for key in "abc"] == [4, 4, 4]


def test_a_leaked_admin_key_gives_way_to_itself_and_to_others_idlest_first():
    room = Room(16)
    room.fill("admin", 16)
    room.slots.used(("admin", 0))
    evicted = [room.enter(key, "new") for key in ("admin", "member", "app")]
    assert evicted == [("admin", 1), ("admin", 2), ("admin", 3)]


def test_the_evicted_do_not_set_off_a_chain_of_evictions():
    room = Room(16)
    *_, evicted = room.fill("app", 17)
    assert room.enter(*evicted, now_s=limits.EVICTED_S / 2) == evicted
    assert room.enter(*evicted, now_s=limits.EVICTED_S) == ("app", 1)


def test_many_keys_cannot_displace_members_and_administrators():
    room = Room(24)
    for number in range(200):
        if number == 100:
            room.fill("admin", 2)
            room.fill("member", 1)
        room.enter(f"app {number}", 0)
    assert (room.slots.count("admin"), room.slots.count("member")) == (2, 1)


# Time and memory


@pytest.fixture
def pair(tmp_path):
    """Makes a link, and the link at its other end. Each keeps what it receives."""
    context = tls.listener_context(crypto.Signer(os.urandom(32)), tmp_path)

    def opened(link):
        link.trust()
        link.received = []
        link.expect(codec.Decoder(bytes | Goodbye), link.received.append)

    async def make():
        loop, (one, other) = asyncio.get_running_loop(), socket.socketpair()
        ours, theirs = Link(opened), Link(opened)
        await asyncio.gather(
            loop.connect_accepted_socket(lambda: ours, one, ssl=context),
            loop.create_connection(
                lambda: theirs, sock=other, ssl=dialler_context(), server_hostname=""
            ),
        )
        return ours, theirs

    return make


@in_loop
async def test_frames_of_any_size_arrive_whole_and_in_order_before_a_close(pair, monkeypatch):
    monkeypatch.setattr(limits, "SILENCE_S", 600)
    ours, theirs = await pair()
    around = range(limits.WRITE_SLICE_BYTES - 12, limits.WRITE_SLICE_BYTES + 2)
    sent = [os.urandom(size) for size in (3 * limits.MIB, 0, *around, 1, limits.MIB)]
    assert all(map(ours.send, sent))
    assert ours.transport.get_write_buffer_size() < 3 * limits.WRITE_SLICE_BYTES
    ours.refuse("that is all")
    await theirs.lost.wait()
    assert (theirs.received, theirs.closed) == (sent, "refused us: that is all")


@in_loop
async def test_a_flood_gets_a_part_of_each_turn_and_another_key_goes_ahead(pair, monkeypatch):
    order, turns = [], Turns()

    class Clock:
        """Each message takes a millisecond."""

        monotonic = staticmethod(lambda: len(order) / 1000)

    monkeypatch.setattr(client_shares, "time", Clock)
    links = [await pair() for _ in range(11)]
    for key, (ours, _) in zip([b"calm"] + [b"noisy"] * 10, links, strict=True):
        ours.schedule = partial(turns.deliver, key)
        ours.expect(codec.Decoder(bytes), order.append)
    for _, theirs in links[1:]:
        theirs.send_frame(framing.frame(b"noisy") * 300)
    while not order:
        await asyncio.sleep(0)
    links[0][0].data_received(framing.frame(b"calm"))
    assert (asked := len(order)) < 100
    while (before := len(order)) < 3001:
        await asyncio.sleep(0)
        assert len(order) - before <= 2 * (1000 * limits.CLIENT_TURN_S + 1)
    assert order.index(b"calm") <= asked + 1
    links[1][1].send(b"more")  # It reads again.
    await until(lambda: order[-1] == b"more")


@pytest.mark.parametrize("held", ["unsent", "half read"])
@in_loop
async def test_the_key_that_holds_most_loses_links_and_no_other_does(pair, monkeypatch, held):
    monkeypatch.setattr(limits, "CLIENT_HELD_BYTES", 7 * limits.MIB)
    monkeypatch.setattr(limits, "SILENCE_S", 600)
    blamed, message, links = Counter(), bytes(2 * limits.MIB), []
    memory, frame = Memory(lambda key, _: blamed.update([key])), framing.frame(message)
    for key in [b"noisy"] * 5 + [b"calm"]:
        ours, theirs = await pair()
        links.append((ours, theirs))
        ours.on_held = partial(memory.changed, key)
        if held == "unsent":
            theirs.pause()
            ours.send_frame(frame)
        else:
            theirs.send_frame(frame[:-1])
            await until(lambda link=ours: link.closed or link.held_bytes == len(frame) - 1)
        assert sum(link.held_bytes for link, _ in links) <= limits.CLIENT_HELD_BYTES
    assert blamed == {b"noisy": 3}
    for ours, theirs in (*links[:2], links[-1]):  # The oldest of the noisy can still finish.
        theirs.resume() if held == "unsent" else theirs.send_frame(frame[-1:])
        await until(lambda a=ours, b=theirs: a.received + b.received == [message])
    assert not any(link.held_bytes for link, _ in links)


@in_loop
async def test_a_message_that_is_kept_for_later_counts_until_its_link_resumes(pair):
    ours, theirs = await pair()
    ours.on_held, kept = lambda *_: None, []
    ours.expect(codec.Decoder(bytes), lambda message: (kept.append(message), ours.pause()))
    theirs.send(bytes(limits.MIB))
    await until(lambda: kept)
    assert ours.held_bytes > limits.MIB
    ours.resume()
    assert not ours.held_bytes


@in_loop
async def test_a_stuck_link_is_dropped_before_a_newer_one(pair, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_HELD_BYTES", 3 * limits.MIB)
    memory, links = Memory(lambda *_: None), [await pair(), await pair()]
    for ours, theirs in links:
        ours.on_held = partial(memory.changed, b"key")
        theirs.pause()
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: -1e9)
        links[0][0].send(bytes(2 * limits.MIB))
    links[1][0].send(bytes(2 * limits.MIB))
    assert [ours.held_bytes > 0 for ours, _ in links] == [False, True]


@in_loop
async def test_writing_to_an_end_that_has_just_left_logs_nothing(pair, caplog):
    ours, theirs = await pair()
    ours.send(b"first")
    await until(lambda: theirs.received)
    ours.transport.get_extra_info("uvloop.sslproto").eof_received()
    assert ours.send(bytes(limits.MIB))
    await ours.lost.wait()
    assert not caplog.records
