"""Building the DAG: checking, waiting, fetching, proposing and falling silent."""

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.consensus.fetcher import Archive, serve
from fides_bft.consensus.messages import Conflict, Fetch, Fetched, Proposal, Status, Watermark
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.errors import ProtocolError
from tests.consensus.dags import Signed, Watcher, full_rounds, name


def archive(dag):
    held = {vertex.ref: vertex for vertex in dag}
    rounds = range(1, max(held)[0] + 1)
    return Archive(rounds, lambda r: sum(1 << s for s in range(3) if (r, s) in held), held.get)


def status(highest=None, yours=None, signed=0):
    return Status(0, highest.header.round if highest else 0, b"", 0, yours and yours.header, signed)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (Body(0, ((2, 0),), ()), "weak edge"),
        (Body(0, ((0, 0),), ()), "weak edge"),
        (Body(0, ((1, 3),), ()), "weak edge"),
        (Body(0, ((1, 0),) * (limits.WEAK_EDGES + 1), ()), "limit"),
        (Body(0, (), (b"",) * (limits.VERTEX_REQUESTS + 1)), "limit"),
        (Body(0, (), (bytes(limits.VERTEX_BYTES + 1),)), "limit"),
    ],
)
def test_a_signed_vertex_with_a_bad_body_is_refused(body, reason):
    dag = Signed(full_rounds(1, 2))
    with pytest.raises(ProtocolError, match=reason):
        Watcher(dag).feed([dag.sign(3, "b", "ab", body)])


def test_an_altered_vertex_is_refused():
    dag = Signed("1 b")
    with pytest.raises(ProtocolError, match="body"):
        Watcher(dag).feed([replace(dag["1b"], body=Body(1, (), ()))])
    with pytest.raises(ProtocolError, match="signature"):
        Watcher(dag).feed([replace(dag["1b"], header=replace(dag["1b"].header, source=2))])


def test_a_missing_parent_is_asked_of_the_sender_and_then_of_others():
    dag = Signed("1 b c\n2 b:bc c:bc")
    watcher = Watcher(dag).feed([dag["1b"], dag["2b"]], peer=1)
    watcher.feed([Status(0, 0, b"", 0, None, 0), dag["2c"]], peer=2)
    assert watcher.core.dag.top == 1 and not watcher.sent(Fetch)
    assert [peer for peer, _ in watcher.poll(after_s=0.01).sent(Fetch)] == [1]
    peer, fetch = watcher.poll(after_s=1).sent(Fetch)[-1]
    answer = serve(fetch, archive(dag))
    assert peer == 2 and list(map(name, answer.vertices)) == ["1c"]
    assert watcher.feed([answer], peer=2).core.dag.mask(2) == 0b110


def test_a_replica_far_behind_fetches_in_bounded_ranges():
    dag = Signed(full_rounds(1, 600, "bc"))
    watcher = Watcher(dag, dict.fromkeys(range(600), "b")).feed(
        [Status(0, 600, b"\x06", 0, None, 0)]
    )
    answers = []
    while len(watcher.poll(after_s=0.01).sent(Fetch)) > len(answers):
        answers.append(serve(watcher.sent(Fetch)[-1][1], archive(dag)))
        watcher.feed(answers[-1:])
    assert [len(answer.vertices) for answer in answers] == [512, 512, 176]
    assert watcher.commits[-1].cursor.anchor == 597


def test_a_peer_that_claims_what_it_never_sends_does_not_starve_the_others():
    dag = Signed("1 b c")
    watcher = Watcher(dag).feed([Status(0, 99, b"\x07", 0, None, 0)], peer=1)
    watcher.feed([Status(0, 1, b"\x06", 0, None, 0)], peer=2).poll(after_s=0.01)
    assert [peer for peer, _ in watcher.sent(Fetch)] == [1, 2]
    for round in range(5, 50):
        watcher.feed([Fetched(0, (), (round, 0))], peer=1)
    assert [peer for peer, _ in watcher.sent(Fetch)] == [1, 2, 1]


def test_waiting_vertices_are_bounded_for_each_author():
    dag = Signed(full_rounds(1, limits.SUSPENDED_VERTICES + 20, "bc"))
    watcher = Watcher(dag).feed(v for v in dag if v.header.source == 1 and v.header.round > 1)
    assert len(watcher.core.suspended) == limits.SUSPENDED_VERTICES
    assert len(watcher.feed([dag["9c"]]).core.suspended) == limits.SUSPENDED_VERTICES + 1


def test_a_full_waiting_room_keeps_what_is_nearest_to_joining():
    dag = Signed(full_rounds(1, limits.SUSPENDED_VERTICES + 20, "bc"))
    watcher = Watcher(dag).feed(v for v in dag if v.header.source == 1 and v.header.round > 5)
    assert watcher.feed([dag["2b"], dag["1b"], dag["1c"]]).core.dag.top == 2


def test_a_page_joins_whole_though_it_leaves_out_what_was_suspended(monkeypatch):
    dag = Signed(full_rounds(1, 20, "bc"))
    watcher = Watcher(dag).feed(v for v in dag if v.header.source == 1)
    page = Fetched(0, tuple(v for v in dag if v.header.source == 2), None)
    monkeypatch.setattr(limits, "SUSPENDED_VERTICES", 2)
    assert watcher.feed([page], peer=2).core.dag.quorum_round == 20


@pytest.mark.parametrize("order", [list, reversed])
def test_one_peers_old_vertex_does_not_blunt_anothers_proof_that_we_are_behind(order):
    dag = Signed(full_rounds(1, 40, "bc"))
    early = [v for v in dag if v.header.round <= 4]
    watcher = Watcher(dag).feed(order(early), peer=1)
    watcher.feed([status(dag["4b"])], peer=1)
    lag = watcher.core.lag
    lag.poll(watcher.now_s, 0.0)
    assert lag.is_level
    watcher.feed([dag["40c"]], peer=2)
    lag.poll(watcher.now_s, 0.0)
    assert lag.is_behind and not lag.is_level


def test_a_source_too_large_to_shift_by_does_not_decode():
    vertex = Signed("1 b")["1b"]
    for bad in (
        replace(vertex, header=replace(vertex.header, round=0, source=2**62)),
        replace(vertex, body=Body(0, ((0, 2**62),), ())),
    ):
        with pytest.raises(ProtocolError, match="malformed"):
            codec.decode(codec.Decoder(Vertex), codec.encode(bad))


def test_two_vertices_for_one_round_are_kept_as_proof():
    dag = Signed("1 b c")
    twin = dag.sign(1, "b", "", Body(1, (), ()), dag.restarted(1))
    assert Conflict(dag["1b"].header, twin.header) in Watcher(dag).feed([*dag, twin]).records


def test_a_vertex_built_on_a_twin_does_not_join_and_leads_to_the_proof():
    dag = Signed("1 b c\n2 c:bc")
    twin = dag.sign(1, "b", "", Body(1, (), ()), dag.restarted(1))
    watcher = Watcher(dag).feed([twin, dag["1c"], dag["2c"]]).poll(after_s=0.01)
    assert watcher.core.dag.top == 1
    watcher.feed([serve(watcher.sent(Fetch)[0][1], archive(dag))])
    assert Conflict(twin.header, dag["1b"].header) in watcher.records


def test_an_idle_replica_proposes_nothing_and_follows_without_leading():
    dag = Signed("1 b c")
    watcher = Watcher(dag, watermark=0).join().poll(after_s=60)
    assert watcher.records == []
    assert list(map(name, watcher.feed(dag).poll(after_s=60).proposed())) == ["1a"]


def test_a_proposal_is_synced_before_the_enclave_sees_it():
    watcher = Watcher(Signed(), watermark=0).join()
    watcher.core.mempool.add(b"request")
    batch = watcher.core.poll(0.0, 0)
    assert batch.records == [Proposal(batch.to_sign, Body(0, (), (b"request",)))]
    assert batch.sync and not batch.sends


def test_a_late_replica_skips_ahead_and_cites_stragglers_weakly():
    dag = Signed("1 b c\n2 b:bc c:bc\n3 b:bc c:bc")
    watcher = Watcher(dag, watermark=0).join()
    watcher.core.mempool.add(b"request")
    watcher.poll()
    for vertex in dag:
        watcher.core.receive(1, vertex, 0.0)
    first, second = watcher.poll(after_s=1).poll(after_s=1).proposed()
    assert (name(first), name(second), second.body.weak_edges) == ("1a", "4a", ((1, 0),))


def test_a_payload_that_passes_the_horizon_is_proposed_again():
    dag = Signed(full_rounds(1, 16, "bc"))
    watcher = Watcher(dag, dict.fromkeys(range(16), "b"), horizon=8, watermark=0).join()
    watcher.core.mempool.add(b"request")
    carriers = [v for v in watcher.poll().feed(dag).proposed() if v.body.payload == (b"request",)]
    assert list(map(name, carriers)) == ["1a", "13a"]


def test_a_starting_replica_waits_for_every_peer_and_then_settles_for_a_quorum():
    watcher = Watcher(Signed(), watermark=0)
    watcher.begin()
    watcher.core.mempool.add(b"request")
    assert not watcher.feed([status()]).proposed()
    assert watcher.poll(after_s=limits.STARTUP_PEER_WAIT_S).proposed()


@pytest.mark.parametrize("watermark", [None, 1])
def test_a_replica_with_a_lost_or_old_log_hears_everyone_and_sits_out(watermark):
    dag = Signed(full_rounds(1, 3) + full_rounds(4, 5, "bc"))
    watcher = Watcher(dag, watermark=watermark)
    watcher.begin()
    watcher.core.mempool.add(b"request")
    watcher.feed([status(dag["2b"], dag["2a"])], peer=1)
    watcher.feed(v for v in dag if v.header.round < 3).poll(after_s=60)
    assert watcher.core.amnesia.signed is None
    watcher.feed([status(dag["3c"], dag["3a"])], peer=2)
    assert watcher.core.amnesia.signed is None  # It has only that peer's word for round 3.
    watcher.feed(v for v in dag if v.header.round == 3)
    assert Watermark(5) in watcher.records and not watcher.sent(Vertex)
    assert list(map(name, watcher.feed(dag).poll(after_s=1).proposed())) == ["6a"]


def test_a_peer_cannot_make_a_replica_doubt_its_log_without_a_signature():
    dag = Signed("1 a")
    forged = replace(dag["1a"], header=replace(dag["1a"].header, signature=bytes(64)))
    with pytest.raises(ProtocolError):
        Watcher(dag, watermark=0).feed([status(yours=forged)])


def test_the_dag_alone_gives_the_coin_so_a_replica_with_no_enclave_commits_too():
    dag = Signed(full_rounds(1, 5))
    watcher = Watcher(dag)
    del watcher.core.coin.revealed_in
    assert not watcher.feed(v for v in dag if v.header.round < 5).commits
    (commit,) = watcher.feed([dag["5c"]]).commits
    assert commit.vertices[-1].ref == (1, dag.enclaves[0].components.leader(1))


def test_two_coins_for_one_round_are_kept_as_proof():
    dag = Signed("1 b")
    broken = dag.restarted(2)
    broken.components.leader = lambda _: (dag["1b"].header.coin + 1) % 3
    odd = dag.sign(1, "c", "", Body(0, (), ()), broken)
    assert Conflict(dag["1b"].header, odd.header) in Watcher(dag).feed([*dag, odd]).records


def test_an_enclave_that_is_not_sealed_knows_the_past_better_than_log_or_peers():
    dag = Signed(full_rounds(1, 3))
    watcher = Watcher(dag, watermark=1)
    watcher.enclave = dag.enclaves[0]
    watcher.core.attach_enclave(watcher.enclave.components.last, is_sealed=False)
    watcher.core.mempool.add(b"request")
    assert not watcher.feed(v for v in dag if v.header.round < 3).poll(after_s=1).proposed()
    assert list(map(name, watcher.feed(dag).poll(after_s=1).proposed())) == ["4a"]
