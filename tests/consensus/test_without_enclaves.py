"""What takes each trusted component's place: acknowledgements, hashes and a threshold coin."""

from functools import reduce
from itertools import combinations

import pytest
from msgspec.structs import replace
from py_arkworks_bls12381 import G1Point, G2Point

from fides_bft import limits
from fides_bft.consensus.messages import (
    Ack,
    Acknowledged,
    AllAcknowledged,
    Certified,
    Fetch,
    Offer,
    Status,
)
from fides_bft.consensus.vertex import Body
from fides_bft.errors import ConfigError, Halt, ProtocolError
from fides_bft.membership import threshold
from fides_bft.sim.cluster import found
from fides_bft.sim.environment import foreseen
from fides_bft.sim.scenario import Scenario
from tests.consensus.dags import Signed, Watcher, full_rounds, name


def null_enclave(text=""):
    return Signed(text, 4, trusted="none", ordering="waves")


def offer(vertex):
    return Offer(replace(vertex, acks=None))


@pytest.mark.parametrize(
    ("replicas", "set_up", "quorum", "support", "faults"),
    [
        (7, {}, 4, 4, 3),
        (7, {"spare_enclaves": 2}, 4, 4, 1),
        (7, {"trusted": "none"}, 5, 3, 2),
        (6, {"trusted": "rac,rng"}, 5, 2, 1),
        (3, {"trusted": "mc"}, 2, 2, 1),
    ],
)
def test_each_set_up_has_its_thresholds(replicas, set_up, quorum, support, faults):
    committee = found(Scenario(replicas=replicas, **set_up)).genesis.committee
    assert (committee.quorum, committee.support, committee.faults) == (quorum, support, faults)


@pytest.mark.parametrize(
    ("set_up", "reason"),
    [
        ({"trusted": "none"}, "3f.1 replicas .* at least 4 and not 3"),
        ({"trusted": "rac,rng"}, "at least 4"),
        ({"spare_enclaves": 1}, "2f.2c.1 replicas .* at least 5 and not 3"),
        ({"trusted": "none", "replicas": 4, "restart": "rejoin"}, "needs `mc`"),
        ({"trusted": "rng", "replicas": 9, "spare_enclaves": 1}, "need `mc`"),
    ],
)
def test_a_set_up_that_cannot_work_is_refused(set_up, reason):
    with pytest.raises(ConfigError, match=reason):
        found(Scenario(**set_up))


# Acknowledgements


def test_a_vertex_needs_a_quorum_of_acknowledgements_for_itself():
    dag = null_enclave("1 b c")
    for acks in (None, dag.certified(dag["1b"], (1, 2)).acks, dag["1c"].acks):
        with pytest.raises(ProtocolError, match="lacks a quorum's"):
            Watcher(dag).feed([replace(dag["1b"], acks=acks)])
    assert Watcher(dag).feed([dag["1b"]]).core.dag.top == 1


def test_an_acknowledgement_waits_for_the_parents_and_is_synced_before_it_leaves():
    dag = null_enclave("1 b c d\n2 b:bcd")
    watcher = Watcher(dag).join().feed([offer(dag["2b"]), dag["1b"], dag["1c"]])
    assert not watcher.sent(Ack)
    watcher.core.receive(1, dag["1d"], 0.0)
    batch, digest = watcher.core.poll(0.0, 0), dag.committee.digest(dag["2b"].header)
    assert batch.sync and Acknowledged(1, 2, digest) in batch.records
    assert [(peer, ack.digest) for peer, ack in batch.sends if type(ack) is Ack] == [(1, digest)]


def test_a_twin_is_never_acknowledged_and_the_first_is_again():
    dag = null_enclave("1 b")
    twin = dag.sign(1, "b", "", Body(1, (), ()))
    watcher = Watcher(dag).join().feed(map(offer, (dag["1b"], twin, dag["1b"])))
    assert {ack.digest for _, ack in watcher.sent(Ack)} == {dag.committee.digest(dag["1b"].header)}
    assert len(watcher.sent(Ack)) > 1


def test_nobody_offers_anothers_vertex():
    dag = null_enclave("1 c")
    with pytest.raises(ProtocolError, match="not its sender's own"):
        Watcher(dag).feed([offer(dag["1c"])], peer=1)


def test_after_losing_its_log_a_member_acknowledges_nothing_that_it_may_have_before():
    dag = null_enclave(full_rounds(1, 4, "bcd"))
    watcher = Watcher(dag, watermark=None).begin().feed([dag["1b"], dag["1c"], dag["1d"]])
    watcher.feed([offer(dag["2b"])])
    for peer in (1, 2, 3):
        watcher.feed([Status(0, 1, b"", 0, None, 0)], peer)
    assert any(isinstance(record, AllAcknowledged) for record in watcher.records)
    watcher.feed(v for v in dag if v.header.round < 4).feed([offer(dag["3b"])])
    assert not watcher.sent(Ack)
    assert watcher.feed([offer(dag["4b"])]).sent(Ack)


def test_an_old_copy_that_is_found_out_and_level_at_once_is_muted_likewise():
    dag = null_enclave("1 a b c d\n2 b:abc")
    watcher = Watcher(dag, watermark=0).begin().feed([dag["1b"], dag["1c"], dag["1d"]])
    for peer in (1, 2, 3):
        watcher.core.receive(peer, Status(0, 1, b"", 0, dag["1a"].header, 0), 0.0)
    watcher.poll().feed([dag["1a"], offer(dag["2b"])])
    assert any(isinstance(record, AllAcknowledged) for record in watcher.records)
    assert not watcher.sent(Ack)


def test_a_peer_cannot_have_an_unchecked_offer_read_or_ours_sent_again_at_will():
    dag = null_enclave("1 b")
    watcher = Watcher(dag, watermark=0).join().feed([offer(dag["1b"])])
    unchecked = replace(dag["1b"], body=Body(0, ((9, 2),), ()))
    assert not watcher.feed([offer(unchecked)]).poll(after_s=1).sent(Fetch)
    watcher.poll(after_s=1).feed([Status(0, 0, b"", 0, None, 0)] * 100)
    assert [peer for peer, _ in watcher.sent(Offer)] == [None, 1]


def test_a_proposer_certifies_its_vertex_once_a_quorum_has_acknowledged_it():
    dag = null_enclave()
    watcher = Watcher(dag, watermark=0).join()
    watcher.core.mempool.add(b"request")
    ((_, own),) = watcher.poll().sent(Offer)
    digest, acks = dag.committee.digest(own.vertex.header), dag.certified(own.vertex, (1, 2)).acks
    with pytest.raises(ProtocolError, match="signature is wrong"):
        watcher.feed([Ack(0, digest, acks.signatures[0])], peer=2)
    watcher.feed([Ack(0, digest, acks.signatures[0])] * 2, peer=1)
    assert not watcher.sent(Certified)
    ((_, certified),) = watcher.feed([Ack(0, digest, acks.signatures[1])], peer=2).sent(Certified)
    assert Watcher(dag).feed([own, certified], peer=0).core.dag.top == 1


def test_an_offer_that_is_never_certified_gives_its_payload_to_a_later_one():
    dag = null_enclave("1 b c d")
    watcher = Watcher(dag, watermark=0).join()
    watcher.core.mempool.add(b"request")
    assert len(watcher.poll().feed(dag).sent(Offer)) == 1
    offers = [sent.vertex for _, sent in watcher.poll(after_s=2 * limits.OFFER_S).sent(Offer)]
    assert [(name(v), v.body.payload) for v in offers] == [(n, (b"request",)) for n in ("1a", "2a")]


def test_with_the_counter_acknowledgements_are_refused():
    dag = Signed("1 b")
    with pytest.raises(ProtocolError, match="does not use"):
        Watcher(dag).feed([dag.certified(dag["1b"], (0, 1))])


# Parents by hash


def test_with_no_certifier_each_parent_is_checked_by_its_hash():
    dag = Signed("1 a b c", trusted="mc,rng")
    first, second = (dag.committee.digest(dag[parent].header) for parent in ("1a", "1b"))
    for parents, joins in (((first, second), True), ((first, first), False)):
        vertex = dag.sign(2, "b", "ab", Body(0, (), (), parents), dag.restarted(1))
        assert Watcher(dag).feed([*dag, vertex]).core.dag.top == 1 + joins
    with pytest.raises(ProtocolError, match="name its parents"):
        Watcher(dag).feed([dag.sign(2, "b", "ab", Body(0, (), (), (first,)))])


def test_with_no_certifier_the_enclave_signs_a_short_quorum_and_peers_refuse_it():
    dag = Signed("1 a b c\n2 b:b", trusted="mc", ordering="waves")
    with pytest.raises(ProtocolError):
        Watcher(dag).feed(dag)


# The threshold coin

SECRETS = [bytes([member]) * 32 for member in range(5)]
KEYS = tuple(map(threshold.public_key, SECRETS))
CONTRIBUTIONS = [threshold.contribute(secret, b"purpose", KEYS, 2) for secret in SECRETS[:3]]
BOXES = reduce(threshold.add_boxes, (boxes for _, boxes, _ in CONTRIBUTIONS))


def toss(message, indices):
    shares = tuple(threshold.share(SECRETS[index], message) for index in indices)
    return threshold.toss(indices, shares, tuple(BOXES[index] for index in indices))


def test_any_f_plus_1_shares_give_one_coin_and_f_give_another():
    (coin,) = {toss(b"round", indices) for indices in combinations(range(5), 3)}
    assert coin not in {toss(b"round", indices) for indices in combinations(range(5), 2)}
    assert coin != toss(b"another round", (0, 1, 2))


def test_a_share_is_sound_only_for_its_member_and_message():
    first, second = (threshold.share(secret, b"round") for secret in SECRETS[:2])
    assert threshold.are_shares(b"round", KEYS[:2], (first, second))
    nothing = G1Point.identity().to_compressed_bytes()
    for shares in ((second, first), (first, first), (first, nothing), (first, bytes(48))):
        assert not threshold.are_shares(b"round", KEYS[:2], shares)
    assert not threshold.are_shares(b"another round", KEYS[:2], (first, second))


def test_anyone_can_tell_a_contribution_that_cheats_even_one_member():
    (commitments, boxes, proof), (others, other_boxes, _) = CONTRIBUTIONS[:2]
    assert threshold.is_contribution(b"purpose", KEYS, 2, commitments, boxes, proof)
    cancelling = (
        tuple(
            (
                G1Point.from_compressed_bytes(one) - G1Point.from_compressed_bytes(other)
            ).to_compressed_bytes()
            for one, other in zip(commitments, others, strict=True)
        ),
        tuple(
            (
                G2Point.from_compressed_bytes(one) - G2Point.from_compressed_bytes(other)
            ).to_compressed_bytes()
            for one, other in zip(boxes, other_boxes, strict=True)
        ),
    )
    for wrong in [
        (commitments, (*boxes[:4], other_boxes[4]), proof),
        (commitments, (boxes[1], boxes[0], *boxes[2:]), proof),
        (commitments, (*boxes[:4], bytes(96)), proof),
        (commitments, boxes[:4], proof),
        threshold.contribute(SECRETS[0], b"purpose", KEYS, 3),
        threshold.contribute(SECRETS[0], b"another dealer's", KEYS, 2),
        (*cancelling, proof),
    ]:
        assert not threshold.is_contribution(b"purpose", KEYS, 2, *wrong)


def test_only_a_proper_point_is_a_key():
    assert threshold.is_key(KEYS[0])
    assert not any(
        map(threshold.is_key, (b"", bytes(96), G2Point.identity().to_compressed_bytes()))
    )


def test_a_library_that_would_toss_other_coins_is_refused(monkeypatch):
    monkeypatch.setattr(threshold, "_number", lambda _: 0)
    threshold._check_library.cache_clear()
    with pytest.raises(Halt, match="other coins"):
        toss(b"never tossed before", (0, 1, 2))


def test_at_3f_plus_1_a_wrong_share_is_passed_over():
    dag = null_enclave(full_rounds(1, 4, "abcd") + "\n5 c:abcd d:abcd")
    wrong = dag.sign(5, "b", "abcd", Body(0, (), (), (), dag["5c"].body.extension))
    watcher = Watcher(dag)
    del watcher.core.coin.revealed_in
    assert not watcher.feed([wrong, *(v for v in dag if v is not dag["5d"])]).commits
    (commit,) = watcher.feed([dag["5d"]]).commits
    secrets = [identity.secret for identity in dag.cluster.identities]
    assert commit.vertices[-1].ref == (1, foreseen(dag.cluster.genesis, secrets, 5))


def test_at_2f_plus_1_a_wrong_share_spoils_its_vertex():
    dag = Signed(full_rounds(1, 4) + "\n5 c:abc", trusted="mc,rac", ordering="waves")
    wrong = dag.sign(5, "b", "abc", Body(0, (), (), (), dag["5c"].body.extension))
    assert Watcher(dag).feed([wrong, *dag]).core.dag.mask(5) == 0b100
    with pytest.raises(ProtocolError, match="share of the coin"):
        Watcher(dag).feed([dag.sign(5, "a", "abc", Body(0, (), (), (), b"short"))])
