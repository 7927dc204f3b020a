"""What is malformed, oversized or unauthorised gets a clear refusal, and harms nobody else."""

import os
import socket
import ssl
from contextlib import suppress

import pytest
from msgspec.structs import replace

from fides_bft import OutcomeUnknown, Rejected, kv, limits
from fides_bft.base import codec, crypto, framing
from fides_bft.cluster.config import Cluster
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.kv import calls
from fides_bft.wire.messages import Declined, GetReport, Ping
from fides_bft.wire.requests import OUTCOME, Cause, Kind, Reply, worded
from tests.real.support import PATIENCE_S, address_of, found, running, status, wait_until_level
from tests.real.wire import Wire, tls_context

FORBIDDEN = [calls.put(b"forbidden", b"")]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The last replica is down. So every commit needs the one under test, and a test can speak
    with the last one's key.
    """
    roles = "--client", "reader:read", "--client", "writer:write"
    with running(found(tmp_path_factory.mktemp("guards"), *roles)) as cluster:
        cluster.kill(2)
        yield cluster


@pytest.fixture
def folder(cluster):
    """Around each test, another client is at work and must notice nothing."""
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as bystander:
        count = bystander.incr(b"count")
        yield cluster.folder
        assert bystander.incr(b"count") == count + 1
        assert bystander.get(b"forbidden") is None
    wait_until_level(cluster.folder, [0, 1])
    assert "Traceback" not in cluster.log_path(0).read_text()


def framed(body):
    return framing.HEADER.pack(framing.VERSION, len(body)) + body


# Below TLS


@pytest.mark.parametrize("garbage", [b"GET / HTTP/1.1\r\n\r\n", b"\xff" * 4096, framed(b"plain")])
def test_plain_tcp_is_cut_off(folder, garbage):
    with socket.create_connection(address_of(folder, 0), PATIENCE_S) as plain:
        plain.sendall(garbage)
        with suppress(ConnectionResetError), plain.makefile("rb") as stream:
            assert b"Challenge" not in stream.read()


def test_tls_1_2_is_refused(folder):
    context = tls_context()
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    with (
        socket.create_connection(address_of(folder, 0), PATIENCE_S) as plain,
        pytest.raises((ssl.SSLError, ConnectionResetError)),
    ):
        context.wrap_socket(plain)


def test_a_client_tells_nothing_to_a_listener_with_the_wrong_key(folder, tmp_path):
    listed = Cluster.load(folder)
    first, second, third = listed.addresses
    (tmp_path / "cluster.toml").write_text(Cluster(listed.epoch, (second, first, third)).to_toml())
    (tmp_path / "client.key").write_text((folder / "client.key").read_text())
    for row in status(tmp_path)["replicas"][:2]:
        assert "does not hold the key that cluster.toml lists" in row["trouble"]
    with kv.Client(tmp_path, timeout=1) as db, pytest.raises(OutcomeUnknown):
        db.put(b"forbidden", b"")


# Frames


@pytest.mark.parametrize("key", [None, "client.key", "replica-2/identity.key"])
@pytest.mark.parametrize(
    ("data", "reason"),
    [
        pytest.param(framed(b""), "malformed message", id="empty"),
        pytest.param(framed(b"\xc1\xc1"), "malformed message", id="not MessagePack"),
        pytest.param(framing.frame(["Unheard\x1b[2J"]), "malformed message", id="unknown kind"),
        pytest.param(framing.frame(["Goodbye", 5]), "malformed message", id="wrong field"),
        pytest.param(framed(b"\x91" * 4000), "malformed message", id="deeply nested"),
        pytest.param(framing.HEADER.pack(99, 0), "frame of format 99", id="wrong version"),
        pytest.param(framing.HEADER.pack(framing.VERSION, 2**32 - 1), "over the limit", id="huge"),
    ],
)
def test_a_bad_frame_is_refused_from_a_stranger_a_client_or_a_peer(folder, key, data, reason):
    with Wire(folder, key).greet() if key else Wire(folder) as wire:
        wire.socket.sendall(data)
        refusal = wire.refusal()
    assert reason in refusal
    assert refusal.isprintable()


def test_a_stranger_may_send_only_small_frames(folder):
    with Wire(folder) as wire:
        wire.socket.sendall(framing.HEADER.pack(framing.VERSION, limits.HANDSHAKE_FRAME_BYTES + 1))
        assert f"over the limit of {limits.HANDSHAKE_FRAME_BYTES}" in wire.refusal()


def test_a_client_that_leaves_in_the_middle_of_a_frame_does_no_harm(folder):
    with Wire(folder).greet() as wire:
        wire.socket.sendall(framing.frame(wire.request(FORBIDDEN))[:-1])


# Hellos


def test_nothing_is_served_before_a_hello(folder):
    with Wire(folder) as wire:
        wire.send(GetReport())
        assert "malformed message" in wire.refusal()


def test_an_unlisted_key_is_refused(folder):
    with Wire(folder) as wire:
        wire.signer = crypto.Signer(os.urandom(32))
        wire.send(wire.hello())
        assert "not listed" in wire.refusal()


def test_another_clusters_client_and_replica_are_refused(folder, stopped):
    stranger = kv.Client(folder, key=stopped / "client.key", timeout=PATIENCE_S)
    with stranger, pytest.raises(Rejected, match="not a listed client's"):
        stranger.get(b"key")
    with Wire(folder, stopped / "replica-2/identity.key") as wire:
        wire.send(wire.hello())
        assert "not listed" in wire.refusal()
    with Wire(folder, stopped / "client.key") as wire:
        wire.cluster = Cluster.load(stopped).epoch.cluster
        wire.send(wire.hello())
        assert "another cluster" in wire.refusal()


@pytest.mark.parametrize("key", ["client.key", "replica-2/identity.key"])
def test_a_hello_must_be_signed_for_this_link_and_this_listener(folder, key):
    other = Cluster.load(folder).epoch.members[1].key
    for wrong in (
        lambda wire: replace(wire.hello(), signature=bytes(64)),
        lambda wire: replace(wire.hello(), session=b"s" * 16),
        lambda wire: wire.hello(nonce=os.urandom(32)),
        lambda wire: wire.hello(listener=other),
    ):
        with Wire(folder, key) as wire:
            wire.send(wrong(wire))
            assert "signature is wrong" in wire.refusal()


# Peers


def unsigned_vertex():
    body = Body(0, (), ())
    return Vertex(
        VertexHeader(0, 1_000_000, 2, b"\x07", bytes(32), body.digest(), 0, bytes(64)), body
    )


def test_a_peers_vertex_needs_its_enclaves_signature(folder):
    with Wire(folder, "replica-2/identity.key").greet() as wire:
        wire.send(unsigned_vertex())
        assert "lacks its source's signature" in wire.refusal()


def test_a_client_cannot_speak_as_a_peer_nor_a_peer_as_a_client(folder):
    for key, message in [("client.key", unsigned_vertex()), ("replica-2/identity.key", Ping())]:
        with Wire(folder, key).greet() as wire:
            wire.send(message)
            assert "malformed message" in wire.refusal()


# Requests


def declined(wire, request):
    wire.send(request)
    return wire.expect(Declined).reason


def outcome(wire, request):
    wire.send(request)
    reply = wire.expect(Reply)
    return worded(OUTCOME.decode(reply.outcome), reply.wording)


def test_a_forged_request_is_declined_and_the_real_one_still_works(folder):
    with Wire(folder).greet() as wire:
        real = wire.request([calls.put(b"allowed", b"")])
        for change in ({"commands": codec.encode(FORBIDDEN)}, {"signature": bytes(64)}):
            assert "signature is wrong" in declined(wire, replace(real, **change))
        assert outcome(wire, real).results == [b""]


def test_a_request_signed_for_another_cluster_is_declined(folder):
    with Wire(folder).greet() as wire:
        wire.cluster = bytes(32)
        assert "signature is wrong" in declined(wire, wire.request(FORBIDDEN))


def test_a_client_cannot_send_anothers_request(folder):
    with Wire(folder).greet() as admin, Wire(folder, "reader.key").greet() as reader:
        assert "not from this connection" in declined(reader, admin.request(FORBIDDEN))


@pytest.mark.parametrize(
    ("key", "kind", "needed"),
    [("reader.key", Kind.APPLY, "write"), ("writer.key", Kind.ADMIN, "admin")],
)
def test_the_replica_enforces_roles(folder, key, kind, needed):
    with Wire(folder, key).greet() as wire:
        assert f"this needs {needed}" in declined(wire, wire.request(FORBIDDEN, kind))


def test_a_reader_cannot_pass_a_write_off_as_a_query(folder):
    with Wire(folder, "reader.key").greet() as wire:
        (result,) = outcome(wire, wire.request(FORBIDDEN, Kind.QUERY)).results
        assert result.cause == Cause.REJECTED


def test_an_oversized_request_is_declined(folder):
    with Wire(folder).greet() as wire:
        request = wire.request([*FORBIDDEN, bytes(limits.REQUEST_BYTES)])
        assert f"over the limit of {limits.REQUEST_BYTES}" in declined(wire, request)


@pytest.mark.parametrize(
    "commands",
    [b"\xc1", [*FORBIDDEN, 5], FORBIDDEN * (limits.REQUEST_COMMANDS + 1)],
    ids=["not MessagePack", "not bytes", "too many"],
)
def test_a_request_whose_commands_are_malformed_is_rejected_whole(folder, commands):
    with Wire(folder).greet() as wire:
        failure = outcome(wire, wire.request(commands)).failure
        assert failure.cause == Cause.REJECTED
        assert f"up to {limits.REQUEST_COMMANDS} byte strings" in failure.reason


def test_a_repeated_request_is_applied_once(folder):
    with Wire(folder).greet() as wire:
        request = wire.request([calls.incr(b"repeated", 1)])
        assert outcome(wire, request).results == [codec.encode(1)]
    for _ in range(2):  # Each link gets one answer.
        with Wire(folder) as wire:
            wire.session = request.session
            assert outcome(wire.greet(), request).results == [codec.encode(1)]
