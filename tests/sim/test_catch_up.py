"""Catching up over a long, narrow link and beside a faulty peer, and saying so truthfully."""

from collections import Counter
from itertools import count, pairwise

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec, flow_control, versions
from fides_bft.consensus.lag import Laggards
from fides_bft.consensus.messages import Fetch, Fetched, FetchPage, Status
from fides_bft.consensus.vertex import Vertex
from fides_bft.limits import KIB, MIB
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.node import Node
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.simulation import play, prepare
from fides_bft.wire.checkpoints import (
    Block,
    Certificate,
    CheckpointStatus,
    GetBlock,
    Vote,
    block_count,
)
from fides_bft.wire.download import Downloader
from fides_bft.wire.requests import Kind, Request
from tests.sim.laggard import Absence, intercept

NEVER = (0, 2**62)
"""As a floor, it says that no log is kept."""

long = pytest.mark.long


def needing_log(size_bytes=6 * MIB, vertex_bytes=MIB, **settings):
    absence = Absence(checkpoint_bytes=1024 * MIB, **settings)
    absence.write(size_bytes, vertex_bytes)
    return absence


def needing_snapshot(size_bytes=2 * MIB, block_bytes=64 * KIB, **settings):
    absence = Absence(
        ballast_bytes=size_bytes, checkpoint_bytes=4 * block_bytes, horizon_rounds=8, **settings
    )
    return absence, absence.prune()


def installs(absence):
    return absence.world.marks["installed the snapshot of commit"]


def incoming(absence):
    return [name for name in absence.laggard.disk.names() if name.startswith("incoming-")]


def turn_faulty(absence, change, index=0):
    """Returns how to send the laggard anything else. It is heard before the correct peers."""
    absence.cluster.network.slow[index] = 0.0
    absence.peers[index].is_correct = False
    return intercept(absence.peers[index], change)


def trickle(absence, kind, every_s):
    """Makes the first peer faulty. After one prompt message of this kind it sends them seldom, but
    in the order that they are needed, so that it is never overdue.
    """
    held, sent = [], count()

    def hold(message):
        if not isinstance(message, kind) or not next(sent):
            return message
        held.append(message)
        held.sort(key=lambda each: -getattr(each, "index", 0))
        return None

    def release():
        if held:
            send(held.pop(0))
        absence.world.after(every_s, release)

    send = turn_faulty(absence, hold)
    release()


def copy_of_snapshot(host):
    held = host.node._snapshot_store.certified[-1]
    blocks = block_count(held.checkpoint, held.snapshot.block_bytes)
    checkpoint_status = replace(host.node.checkpoints.checkpoint_status(), floor=NEVER)
    return checkpoint_status, [
        held.snapshot.block(held.checkpoint, index) for index in range(blocks)
    ]


def unobtainable(absence, checkpoint, ahead):
    """The first peer's offer, truly certified, of a later snapshot that no correct peer keeps."""
    later = replace(checkpoint, position=checkpoint.position + ahead, digest=bytes(32))
    genesis, signers = absence.cluster.genesis, absence.cluster.identities[:2]
    signatures = {signer.key: signer.sign(later.statement(genesis)) for signer in signers}
    vote = Vote(later, signatures[signers[0].key])
    return CheckpointStatus(NEVER, (vote,), Certificate.of(later, genesis, signatures))


# The link


@pytest.mark.parametrize(
    ("mbit_s", "size_mib", "is_shared", "load"),
    [
        (10, 6, True, 0),
        (10, 6, False, 0.5),
        pytest.param(32, 12, True, 0.5, marks=long),
        (200, 32, True, 0),
        pytest.param(200, 32, False, 0.3, marks=long),
    ],
)
@pytest.mark.parametrize("needs", ["snapshot", "log", pytest.param("both", marks=long)])
def test_little_crosses_twice_and_the_link_is_kept_busy(needs, mbit_s, size_mib, is_shared, load):
    size_bytes, snapshot_bytes = size_mib * MIB, 0
    if needs == "log":
        absence = needing_log(size_bytes)
    else:
        absence, checkpoint = needing_snapshot(size_bytes, 256 * MIB)
        snapshot_bytes = checkpoint.size_bytes
        absence.write(size_bytes * (needs == "both"))
    absence.limit(mbit_s, is_shared)
    if load:
        absence.keep_writing(load * absence.rate_bytes_s)
    cost = absence.catch_up(snapshot_bytes)
    assert cost.excess < 1.25 and cost.link_use > 0.6
    assert installs(absence) == (needs != "log") and not absence.world.marks["full send buffer"]


def test_a_log_of_small_vertices_keeps_the_link_busy_too():
    absence = needing_log(4 * MIB, 8 * KIB)
    absence.limit(10)
    cost = absence.catch_up()
    assert cost.excess < 1.25 and cost.link_use > 0.6


def test_new_vertices_are_not_sent_to_a_peer_that_would_drop_them(monkeypatch):
    monkeypatch.setattr(limits, "SUSPENDED_BYTES", MIB)
    absence = needing_log(6 * MIB, 256 * KIB)
    absence.limit(10)
    absence.keep_writing(0.6 * absence.rate_bytes_s)
    assert absence.catch_up(within_s=40).excess < 1.25


def test_no_log_is_fetched_that_a_snapshot_will_replace():
    absence, _ = needing_snapshot()
    pages = Counter()

    def note(message):
        pages[installs(absence)] += isinstance(message, Fetched) and len(message.vertices)
        return message

    for peer in absence.peers:
        intercept(peer, note)
    absence.write(MIB, 64 * KIB)
    absence.limit(10)
    absence.catch_up()
    assert pages[1] and not pages[0]


def test_statuses_get_past_a_transfer():
    absence, checkpoint = needing_snapshot(8 * MIB, 256 * MIB)
    absence.limit(10)
    heard_s, receive = [absence.world.now_s], absence.laggard.receive

    def note(sender, message):
        if isinstance(message, Status) and sender is absence.leader:
            heard_s.append(absence.world.now_s)
        receive(sender, message)

    absence.laggard.receive = note
    absence.catch_up(checkpoint.size_bytes)
    assert max(b - a for a, b in pairwise(heard_s)) < limits.SILENCE_S / 2


@pytest.mark.parametrize("needs", ["snapshot", "log"])
def test_peers_of_version_1_get_one_request_at_a_time_and_no_new_message(needs, monkeypatch):
    connected = Node.connected
    monkeypatch.setattr(
        Node, "connected", lambda node, peer, _=None: connected(node, peer, versions.FIRST)
    )
    if needs == "log":
        absence, size_bytes = needing_log(8 * MIB, 128 * KIB), 0
    else:
        absence, checkpoint = needing_snapshot()
        size_bytes = checkpoint.size_bytes
    absence.limit(10)
    asked, transmit = Counter(), absence.laggard.transmit

    def note(peer, message):
        assert not isinstance(message, FetchPage)
        asked[absence.world.now_s] += isinstance(message, Fetch | GetBlock)
        transmit(peer, message)

    absence.laggard.transmit = note
    assert absence.catch_up(size_bytes).excess < 1.25 and max(asked.values()) == 1


def test_a_greedy_peer_gets_one_answer_a_step_and_a_window_in_all():
    absence, checkpoint = needing_snapshot(256 * KIB)
    server, answers = absence.leader, Counter()
    server.send = lambda _, message: answers.update([type(message)])
    for _ in range(1000):
        for wanted in GetBlock(checkpoint.digest, 0), FetchPage(Fetch(0, (0, 0), ()), False):
            server.node.receive(absence.laggard.key, wanted, absence.world.now_s)
    server.node.step(absence.world.now_s, 0)
    assert answers[Block] == answers[Fetched] == 1
    absence.world.run(2)
    assert (answers[Block], answers[Fetched]) == (limits.WINDOW_REQUESTS, 1)


# A faulty peer's snapshots


@pytest.mark.parametrize("claims_to_hold_it", [False, True])
def test_a_certificate_that_no_correct_peer_can_honour_holds_nothing_up(claims_to_hold_it):
    absence, checkpoint = needing_snapshot()
    absence.write(4 * KIB, KIB)
    lure = unobtainable(absence, checkpoint, 1)
    lure = lure if claims_to_hold_it else replace(lure, votes=())
    turn_faulty(absence, lambda message: lure if isinstance(message, CheckpointStatus) else None)
    absence.limit(10)
    absence.catch_up(within_s=6)
    assert installs(absence) == 1


def test_an_old_snapshot_that_trickles_holds_nothing_up():
    absence, _ = needing_snapshot()
    checkpoint_status, blocks = copy_of_snapshot(absence.peers[0])
    absence.prune()
    send = turn_faulty(
        absence, lambda message: checkpoint_status if type(message) is CheckpointStatus else None
    )
    free_s = [0.0]

    def answer(_, message):
        if isinstance(message, GetBlock):
            free_s[0] = max(free_s[0], absence.world.now_s) + 0.9
            absence.world.at(free_s[0], lambda: send(blocks[message.index]))

    absence.peers[0].receive = answer
    absence.limit(10)
    absence.catch_up(within_s=10)
    assert absence.world.marks["taking the snapshot of commit"] == 2 and not incoming(absence)


def test_ever_newer_offers_cost_neither_progress_nor_disk():
    absence, checkpoint = needing_snapshot(4 * MIB)
    absence.write(4 * KIB, KIB)
    lures = (unobtainable(absence, checkpoint, ahead) for ahead in count(1))
    turn_faulty(
        absence, lambda message: next(lures) if isinstance(message, CheckpointStatus) else None
    )
    absence.limit(10)
    absence.laggard.start()
    absence.until(lambda: installs(absence) or len(incoming(absence)) > 2, within_s=8)
    assert installs(absence) and absence.world.marks["taking the snapshot of commit"] > 3


@pytest.mark.parametrize("kind", [Block, Fetched])
def test_a_peer_that_trickles_gets_a_small_share_of_the_time(kind):
    if kind is Block:
        absence, checkpoint = needing_snapshot(20 * MIB, 256 * KIB)
        size_bytes = checkpoint.size_bytes
    else:
        absence, size_bytes = needing_log(20 * MIB, 256 * KIB), 0
    trickle(absence, kind, every_s=0.6)
    absence.limit(10)
    cost = absence.catch_up(size_bytes)
    assert cost.excess < 1.25 and cost.link_use > 0.7


def test_blocks_that_nobody_asked_for_are_ignored():
    absence, checkpoint = needing_snapshot()
    send = turn_faulty(absence, lambda _: None)

    def pester():
        for index in range(40):
            send(Block(checkpoint.digest, index, bytes(32), b"junk"))
        absence.world.after(0.05, pester)

    pester()
    absence.limit(10)
    absence.catch_up(within_s=5)
    assert not absence.world.marks["refused message"]


def test_a_block_too_large_to_keep_for_checking_is_refused():
    absence, _ = needing_snapshot()
    padded = {"data": bytes(limits.BLOCK_BYTES + 1)}
    blocks = count()

    def pad(message):
        """The first is kept back, so that the second cannot be checked."""
        if isinstance(message, Block):
            return replace(message, **padded) if next(blocks) else None
        return message

    turn_faulty(absence, pad)
    absence.limit(100)
    absence.catch_up(within_s=5)
    assert absence.world.marks["refused message"]


def test_checkpoints_in_mid_transfer_spare_its_snapshot():
    absence, needed = needing_snapshot()
    absence.limit(1)
    absence.laggard.start()
    absence.until(lambda: incoming(absence))
    newest = absence.prune()
    absence.until(lambda: installs(absence))
    assert absence.laggard.node.checkpoint_position == needed.position
    absence.until(lambda: absence.laggard.node.progress.position >= newest.position, within_s=60)


def test_writes_that_retire_a_snapshot_in_mid_transfer_lead_to_a_newer_one(monkeypatch):
    monkeypatch.setattr(limits, "SNAPSHOT_READ_S", 0)  # As when the peers spare another.
    absence, _ = needing_snapshot()
    absence.limit(1)
    absence.laggard.start()
    absence.until(lambda: incoming(absence))
    (first,) = incoming(absence)
    newest = absence.prune()
    absence.until(lambda: first not in incoming(absence))
    assert incoming(absence) and not installs(absence)
    absence.until(lambda: absence.laggard.node.progress.position >= newest.position, within_s=30)


def test_after_a_crash_a_faulty_offer_does_not_undo_the_transfer():
    absence, checkpoint = needing_snapshot()
    absence.write(4 * KIB, KIB)
    absence.limit(10)
    absence.laggard.start()
    absence.world.run(1.5)
    absence.laggard.crash(cut_power=True)
    lure = unobtainable(absence, checkpoint, 1)
    turn_faulty(absence, lambda message: lure if isinstance(message, CheckpointStatus) else None)
    assert absence.catch_up(checkpoint.size_bytes).excess < 0.5


# A faulty peer's log


def test_a_false_high_floor_neither_lures_a_level_replica_nor_stops_its_fetching():
    cluster = prepare(Scenario(checkpoint_bytes=16 * KIB))
    liar, _, victim = cluster.hosts
    liar.is_correct = False
    # So the liar's certificates are often ahead of the victim.
    cluster.network.schedules[Vertex] = lambda *sent: 0.25 * (sent[:2] == (1, 2))

    def lie(message):
        if isinstance(message, CheckpointStatus):
            ahead[0] += liar.node.checkpoint_position > victim.node.progress.position
            return replace(message, floor=NEVER)
        return None if isinstance(message, Vertex | Fetched) else message

    ahead = [0]
    intercept(liar, lie)
    cluster.world.run(3)
    assert not cluster.world.run(8, until=lambda: victim.node.unready_reason(cluster.world.now_s))
    assert ahead[0] and not cluster.world.marks["taking the snapshot of commit"]


def test_a_false_high_floor_does_not_keep_a_laggard_from_the_log():
    absence = needing_log(4 * MIB, 256 * KIB, ballast_bytes=MIB)
    absence.checkpoint()
    turn_faulty(absence, lambda m: replace(m, floor=NEVER) if type(m) is CheckpointStatus else None)
    absence.limit(10)
    assert absence.catch_up().link_use > 0.6
    assert absence.world.marks["taking the snapshot of commit"] and not installs(absence)


@pytest.mark.parametrize("answers", ["past a hole", "with nothing"])
def test_a_snapshot_is_taken_from_a_peer_whose_floor_is_too_low(answers):
    absence, _ = needing_snapshot(256 * KIB)
    absence.peers[0].crash(cut_power=False)

    def mislead(message):
        if isinstance(message, Fetched) and answers == "with nothing" and not installs(absence):
            return Fetched(0, (), None)
        return replace(message, floor=(0, 0)) if isinstance(message, CheckpointStatus) else message

    intercept(absence.peers[1], mislead)
    absence.limit(10)
    absence.catch_up(within_s=6)
    assert installs(absence) == 1


@pytest.mark.parametrize("pages", ["empty", "repeated", "none"])
def test_a_peer_that_always_has_more_holds_nothing_up(pages):
    absence, sent = needing_log(4 * MIB, 32 * KIB), []

    def endless(message):
        if not isinstance(message, Fetched):
            return message
        sent.append(message)
        if pages == "none" and len(sent) > 1:
            return None
        return Fetched(0, sent[0].vertices[:1] * (pages == "repeated"), (len(sent), 0))

    turn_faulty(absence, endless)
    absence.limit(10)
    assert absence.catch_up(within_s=4 + limits.TURN_S + 1).excess < 1.5


# Readiness


def refusal(absence):
    signer, reasons = absence.cluster.client_keys[0], []
    request = Request(signer.key, bytes(16), 0, 0, Kind.QUERY, codec.encode([b""]), b"")
    signature = signer.sign(request.statement(absence.cluster.genesis.cluster))
    absence.laggard.submit(replace(request, signature=signature), lambda _, r: reasons.append(r))
    return reasons


@pytest.mark.parametrize("other", ["correct", "down", "says that we are level"])
@pytest.mark.parametrize("needs", ["snapshot", "few rounds"])
def test_a_laggard_says_so_and_declines_requests_until_it_is_level(needs, other):
    absence = needing_snapshot()[0] if needs == "snapshot" else needing_log(4 * MIB)
    if other == "down":
        absence.peers[0].crash(cut_power=False)
    elif other != "correct":
        turn_faulty(absence, lambda m: Status(0, 0, b"", 0, None, 0) if type(m) is Status else None)
    absence.limit(10)
    absence.laggard.start()
    if other in ("correct", "down"):
        assert not absence.world.run(0.7, until=lambda: absence.unready_reason() is None)
    else:  # Until the correct peer is heard, nothing tells the liar from a whole quorum.
        absence.world.run(0.7)
    assert absence.unready_reason() == "catching up" and refusal(absence) == ["catching up"]
    absence.until(lambda: absence.unready_reason() != "catching up")
    assert absence.leader.consensus.dag.top - absence.laggard.consensus.dag.top <= 2
    absence.until(lambda: absence.unready_reason() is None, within_s=1)
    assert not refusal(absence)


def test_a_replica_whose_enclave_needs_no_amnesia_recovery_still_waits_to_hear_from_a_quorum():
    absence = needing_log(KIB, KIB, restart="rejoin")
    absence.laggard.enclave_outlives = lambda: True
    absence.laggard.start()
    absence.until(lambda: absence.unready_reason() is None)
    for host in absence.cluster.hosts:
        host.crash(cut_power=False)
    absence.laggard.start()
    absence.world.run(3)
    assert absence.laggard.consensus.amnesia.finished
    assert absence.unready_reason() == "waiting to hear from its peers"


@pytest.mark.parametrize("network", ["jitter", "regions"])
def test_neither_load_nor_a_liar_makes_a_level_replica_unready(network):
    cluster = prepare(Scenario(network=network))
    liar, *correct = cluster.hosts
    liar.is_correct = False
    far = {"top": 10**6, "anchor": 10**6}
    intercept(liar, lambda m: replace(m, **far) if isinstance(m, Status) else m)
    cluster.world.run(1)
    world = cluster.world
    assert not world.run(10, until=lambda: any(h.node.unready_reason(world.now_s) for h in correct))


# Each safeguard is needed

UNDONE = {
    "one offer at a time": (
        (Downloader, "_may_begin", lambda downloader, _: not downloader.downloads),
        lambda _: test_an_old_snapshot_that_trickles_holds_nothing_up(),
    ),
    "no turns": (
        (flow_control.Flow, "_give_way", lambda *_: None),
        lambda _: test_a_peer_that_trickles_gets_a_small_share_of_the_time(Block),
    ),
    "no turns for the log": (
        (flow_control.Flow, "_give_way", lambda *_: None),
        lambda _: test_a_peer_that_trickles_gets_a_small_share_of_the_time(Fetched),
    ),
    "no window": (
        (limits, "WINDOW_REQUESTS", 2),
        lambda _: test_little_crosses_twice_and_the_link_is_kept_busy("log", 200, 32, True, 0),
    ),
    "no grace": (
        (limits, "TRANSFER_GRACE_S", 0.0),
        lambda _: test_a_false_high_floor_neither_lures_a_level_replica_nor_stops_its_fetching(),
    ),
    "a useless log is fetched": (
        (EpochDriver, "fetch_from", lambda *_: None),
        lambda _: test_no_log_is_fetched_that_a_snapshot_will_replace(),
    ),
    "floors are believed": (
        (EpochDriver, "fruitless", lambda _: []),
        lambda _: test_a_snapshot_is_taken_from_a_peer_whose_floor_is_too_low("past a hole"),
    ),
    "all get new vertices": (
        (Laggards, "receive", lambda *_: None),
        test_new_vertices_are_not_sent_to_a_peer_that_would_drop_them,
    ),
    "always ready": (
        (Node, "_is_catching_up", lambda _: False),
        lambda _: test_a_laggard_says_so_and_declines_requests_until_it_is_level(
            "few rounds", "down"
        ),
    ),
}


@long
@pytest.mark.parametrize("name", UNDONE)
def test_these_tests_catch_a_missing_safeguard(name, monkeypatch):
    undo, check = UNDONE[name]
    monkeypatch.setattr(*undo)
    with pytest.raises(AssertionError):
        check(monkeypatch)


def test_an_idle_replica_that_hears_nobody_is_not_ready():
    cluster = prepare(Scenario(rounds=4))
    assert play(cluster).failure is None
    cluster.network.isolate(0, range(3))
    cluster.world.run(2 * limits.SILENCE_S)
    troubles = [host.node.unready_reason(cluster.world.now_s) for host in cluster.hosts]
    assert troubles == ["waiting to hear from its peers", None, None]
