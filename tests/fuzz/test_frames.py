"""The frame reader, every decoder behind it, and the node behind those."""

from collections import Counter, defaultdict
from contextlib import suppress
from random import Random
from typing import get_args

import pytest

from fides_bft import limits
from fides_bft.base import codec, framing
from fides_bft.consensus.messages import Ack, Certified, Fetch, Fetched, Offer
from fides_bft.consensus.vertex import Vertex
from fides_bft.enclave import calls
from fides_bft.errors import ProtocolError, Rejected
from fides_bft.membership.card import Card
from fides_bft.membership.chain import Epochs, EpochVote
from fides_bft.replica.ports import PeerMessage
from fides_bft.replica.reconfiguration.unanimous_recovery import RecoveryStatus
from fides_bft.replica.version1.unanimous_recovery import EnclaveDown, PromiseStatus
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.host import Host
from fides_bft.sim.simulation import play
from fides_bft.wire import messages, requests
from fides_bft.wire.dag_view import DagView, Leader, Round, VertexView
from fides_bft.wire.version1 import UpgradeVote
from tests.fuzz.mutation import run_until, seeded, small_cluster, spoil_bytes, spoil_encoded

FROM_PEER = codec.Decoder(PeerMessage)
DECODERS = [
    FROM_PEER,
    messages.TO_DIALLER,
    messages.HELLO,
    messages.FROM_CLIENT,
    messages.TO_CLIENT,
    requests.OUTCOME,
    requests.COMMANDS,
    codec.Decoder(calls.Question),
    codec.Decoder(calls.Response),
]
KEY = bytes(range(32))
OUTSIDE_THE_SIMULATOR = [
    messages.Challenge(KEY),
    messages.Hello(KEY, KEY, KEY[:16], 3, 2 * KEY),
    messages.Position(7),
    messages.Goodbye("why"),
    messages.Declined(KEY, "why"),
    messages.Ping(),
    EnclaveDown(3),
    messages.GetReport(),
    messages.Report(0, 9, 7, KEY, "why"),
    messages.GetActivity(),
    messages.Activity(9, 900, 4, 28),
    messages.GetDagView(),
    DagView(
        0, 7, (Round((VertexView(1, b"\x03", ((5, 2),), 2, 6),), (Leader(1, False, "anchor"),)),)
    ),
    messages.ReportWrites(),
    messages.Written(7),
    messages.GetCheckpointStatus(),
    requests.Outcome([b"result", requests.Failure(requests.Cause.FAILED, "why")]),
    [b"one", b"two"],
    calls.Identity(KEY, KEY, KEY, True),
    calls.Dealing(KEY, (bytes(80),), 2 * KEY),
]


@pytest.fixture
def seen(monkeypatch):
    """What simulated hosts send and are sent, by type."""
    seen = defaultdict(list)

    def tap(owner, name, argument):
        method = getattr(owner, name)

        def record(host, *arguments):
            seen[type(arguments[argument])].append(arguments[argument])
            return method(host, *arguments)

        monkeypatch.setattr(owner, name, record)

    for name, argument in [("transmit", 1), ("submit", 0), ("reply", 1)]:
        tap(Host, name, argument)
    tap(SimEnclave, "ask", 0)
    return seen


# Between them, these kinds of cluster send every message but a rare one.
SET_UPS = [
    {"restart": "rejoin"},
    {"trusted": "none", "replicas": 4},
    {"restart": "rejoin", "protocol": 1},
]
UNSENT = [
    {Offer, Ack, Certified, PromiseStatus},
    {Vertex, Card, PromiseStatus, RecoveryStatus, EpochVote, Epochs},
    {Offer, Ack, Certified, RecoveryStatus},
]


def kinds_for(seed):
    """Nobody here upgrades, and a `Fetch` travels inside a `FetchPage`."""
    return set(get_args(PeerMessage)) - UNSENT[seed % 3] - {Fetch, UpgradeVote, EnclaveDown}


def provoke_a_transfer(cluster, seen):
    """Leave a replica far behind, until it has taken a snapshot and is ready."""
    *peers, laggard = cluster.hosts
    epoch, round = laggard.node.progress.epoch, laggard.consensus.dag.top
    laggard.crash(cut_power=False)
    for checkpoint_status in (peer.node.checkpoints.checkpoint_status for peer in peers):
        run_until(cluster, lambda held=checkpoint_status: held().floor > (epoch, round + 16))
    seen.pop(Fetched, None)  # Sent again, old ones could spare it the snapshot.
    laggard.start()
    run_until(cluster, lambda: laggard.node.unready_reason(cluster.world.now_s) is None)


def provoke_every_message(cluster, seen):
    for host in cluster.hosts:
        host.crash(cut_power=False)
        host.start()
    run_until(
        cluster,
        lambda: not any(host.node.unready_reason(cluster.world.now_s) for host in cluster.hosts),
    )
    provoke_a_transfer(cluster, seen)
    run_until(cluster, lambda: seen.keys() >= kinds_for(cluster.scenario.seed))


def spoil(random, message):
    return random.choice((spoil_bytes, spoil_encoded, spoil_encoded))(random, codec.encode(message))


def read_frames(random, stream):
    """The bodies up to the first refusal, with the stream cut up at random."""
    reader, bodies = framing.FrameReader(limits.FRAME_BYTES), []
    with suppress(ProtocolError):
        while stream:
            size = random.choice((1, 5, 100, 10_000))
            reader.feed(stream[:size])
            stream = stream[size:]
            bodies += iter(reader.next, None)
    return bodies


def framed(body):
    return framing.HEADER.pack(framing.VERSION, len(body)) + body


@seeded
def test_any_stream_gives_its_own_frames_and_sound_messages_or_is_refused(seed, seen):
    random, cluster = Random(seed), small_cluster(seed, **SET_UPS[seed % 3])
    provoke_every_message(cluster, seen)
    kinds = [*seen.values(), *([message] for message in OUTSIDE_THE_SIMULATOR)]
    decoded = Counter()
    for _ in range(1000):
        sent = [spoil(random, random.choice(random.choice(kinds))) for _ in range(3)]
        stream = b"".join(map(framed, sent))
        assert read_frames(random, stream) == sent
        stream = spoil_bytes(random, stream)
        bodies = read_frames(random, stream)
        assert stream.startswith(b"".join(map(framed, bodies)))
        for body in sent + bodies:
            for index, decoder in enumerate(DECODERS):
                with suppress(ProtocolError):
                    message = codec.decode(decoder, body)
                    decoded[index] += 1
                    assert decoder.decode(codec.encode(message)) == message
    assert len(decoded) == len(DECODERS)


@pytest.mark.parametrize(
    "body",
    [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\x92\xa4Ping" + b"\x91" * 100_000],
    ids=["deep", "long", "deep in an unknown field"],
)
def test_a_few_bytes_cannot_ask_for_much_stack_or_memory(body):
    for decoder in DECODERS:
        with pytest.raises(ProtocolError):
            codec.decode(decoder, body)


@seeded
def test_whatever_one_peer_and_the_clients_send_the_others_agree_and_go_on(seed, seen):
    random, cluster = Random(seed), small_cluster(seed, hostile=1, **SET_UPS[seed % 3])
    hostile, *correct = cluster.hosts
    delivered = Counter()

    def meddle():
        kinds = [kind for kind in (*get_args(PeerMessage), requests.Request) if kind in seen]
        for kind in 2 * kinds:
            original, host = random.choice(seen[kind][-20:]), random.choice(correct)
            decoder = requests.REQUEST if kind is requests.Request else FROM_PEER
            try:
                message = codec.decode(decoder, spoil(random, original))
            except ProtocolError:
                continue
            if kind is not requests.Request:
                host.receive(hostile, message)
            elif host.node and message != original:
                with pytest.raises(Rejected):
                    host.node.submit(message)
            delivered[kind] += 1
        cluster.world.after(cluster.network.mean_delay_s / 2, meddle)

    # Unhindered, since a unanimous recovery needs every member's help.
    provoke_every_message(cluster, seen)
    meddle()
    provoke_a_transfer(cluster, seen)
    run_until(cluster, lambda: delivered.keys() > kinds_for(seed))
    result = play(cluster)
    assert result.failure is None
    assert result.marks["refused message"]
