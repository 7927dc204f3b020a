"""The trusted components, against a hostile host."""

import pytest
from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.enclave import vault
from fides_bft.enclave.calls import Claim, Deal, Entered, SignVertex
from fides_bft.enclave.committee import COIN_DEPTH
from fides_bft.enclave.core import Enclave
from fides_bft.errors import EnclaveRefused
from tests.consensus.dags import Signed, full_rounds

DAG = Signed(full_rounds(1, 5))
ONE, OTHER = b"1" * 32, b"2" * 32


@pytest.fixture
def enclave():
    return DAG.restarted(0)


def sign(enclave, round, sources, body=ONE):
    return enclave.answer(SignVertex(round - 1, DAG.quorum(round - 1, sources), body)).header


def test_a_header_certifies_its_parents_and_verifies(enclave):
    header = sign(enclave, 3, "bc")
    assert (header.round, header.source, header.parents) == (3, 0, b"\x06")
    assert DAG.committee.is_authentic(header, DAG.committee.digest(header))


@pytest.mark.parametrize(
    ("round", "sources", "body"), [(3, "bc", OTHER), (3, "ab", ONE), (2, "bc", ONE)]
)
def test_refuses_a_second_vertex_for_a_round_or_an_earlier_one(enclave, round, sources, body):
    sign(enclave, 3, "bc")
    with pytest.raises(EnclaveRefused, match="second vertex"):
        sign(enclave, round, sources, body)


def test_repeats_its_last_answer_even_after_a_restart_and_may_skip_ahead(enclave):
    first = sign(enclave, 2, "bc")
    assert sign(enclave, 2, "bc") == first == sign(DAG.restarted(0), 2, "bc")
    assert sign(enclave, 6, "bc").round == 6


def headers(*names):
    return tuple(DAG[name].header for name in names)


@pytest.mark.parametrize(
    ("quorum", "reason"),
    [
        ((), "short"),
        (headers("2b"), "short"),
        (headers("2b", "2b"), "repeated"),
        (headers("2b", "2c", "2b"), "repeated"),
        (headers("2b", "1c"), "round 1 in a quorum of 2"),
        (headers("3b", "3c"), "round 3 in a quorum of 2"),
        ((DAG["2b"].header, replace(DAG["1c"].header, round=2)), "forged"),
        ((DAG["2b"].header, replace(DAG["2b"].header, source=2)), "forged"),
        ((DAG["2b"].header, replace(DAG["2c"].header, source=2**40)), "forged"),
        ((DAG["2b"].header, replace(DAG["2c"].header, epoch=1)), "forged"),
        ((DAG["2b"].header, replace(DAG["2c"].header, body_digest=OTHER)), "forged"),
        ((DAG["2b"].header, replace(DAG["2c"].header, signature=bytes(64))), "forged"),
        (
            (DAG["2b"].header, replace(DAG["2c"].header, coin=(DAG["2c"].header.coin + 1) % 3)),
            "forged",
        ),
        (Signed(full_rounds(1, 2, "abcd"), size=4).quorum(2, "bc"), "forged"),
    ],
)
def test_refuses_a_bad_quorum_and_spends_no_round_on_it(enclave, quorum, reason):
    with pytest.raises(EnclaveRefused, match=reason):
        enclave.answer(SignVertex(2, quorum, ONE))
    assert sign(enclave, 3, "bc", OTHER).round == 3


def test_a_coin_comes_only_with_a_certificate_of_three_rounds_on(enclave):
    assert sign(enclave, 5, "bc").coin == enclave.components.leader(4 - COIN_DEPTH)
    with pytest.raises(EnclaveRefused, match="short"):
        sign(enclave, 6, "b")


def test_every_enclave_draws_the_same_leaders_and_each_member_gets_its_share():
    dag = Signed(full_rounds(1, 300))
    (leaders,) = {tuple(v.header.coin for v in dag if v.header.source == s) for s in range(3)}
    assert all(70 < leaders.count(member) < 130 for member in range(3))


# Seeds and epochs

GENESIS = DAG.cluster.genesis
ENTRY = GENESIS.entry_for(GENESIS.members[0].key)
DEAL = Deal(ONE, tuple(member.box_key for member in GENESIS.members))


def entry(dealing, member, epoch=1):
    return replace(
        ENTRY, epoch=epoch, seed_commitments=(dealing.commitment,), boxes=dealing.boxes[member]
    )


def leaders(enclave):
    return [enclave.components.leader(round) for round in range(64)]


def test_one_dealing_gives_all_one_new_seed_and_is_signed_for_its_list(enclave):
    dealing, others = enclave.answer(DEAL), [DAG.restarted(member) for member in range(3)]
    for member, other in enumerate(others):
        other.answer(entry(dealing, member))
    assert leaders(others[0]) == leaders(others[1]) == leaders(others[2]) != leaders(enclave)
    dealer = enclave.identity.signing_key
    assert dealing.answers(DEAL, dealer)
    assert not dealing.answers(replace(DEAL, box_keys=DEAL.box_keys[::-1]), dealer)
    assert not replace(dealing, boxes=dealing.boxes[::-1]).answers(DEAL, dealer)


def test_a_dealing_for_a_spy_gives_it_no_share_that_anyone_else_holds(enclave):
    assert enclave.answer(DEAL).commitment != enclave.answer(DEAL).commitment


def test_refuses_a_missing_swapped_or_foreign_share(enclave):
    one, other = enclave.answer(DEAL), enclave.answer(DEAL)
    for wrong, reason in (
        (replace(entry(one, 0), boxes=b""), "not for this enclave"),
        (entry(one, 1), "not for this enclave"),
        (replace(entry(one, 0), boxes=other.boxes[0]), "not the one committed to"),
        (replace(entry(one, 0), enclave_keys=ENTRY.enclave_keys[1:]), "leaves this enclave out"),
    ):
        with pytest.raises(EnclaveRefused, match=reason):
            enclave.answer(wrong)
    with pytest.raises(EnclaveRefused, match="unusable"):
        enclave.answer(Deal(ONE, (bytes(32),)))


def test_entering_an_epoch_again_keeps_the_counter_and_there_is_no_way_back(enclave):
    header = sign(enclave, 3, "bc")
    assert enclave.answer(ENTRY) == Entered(header)
    with pytest.raises(EnclaveRefused, match="reached epoch 0"):
        enclave.answer(replace(ENTRY, cluster=OTHER))
    assert enclave.answer(entry(enclave.answer(DEAL), 0)) == Entered(None)
    with pytest.raises(EnclaveRefused, match="reached epoch 1"):
        enclave.answer(ENTRY)


def test_a_false_list_yields_neither_the_true_signatures_nor_the_true_coins(enclave):
    spy = crypto.Signer(OTHER).key
    fooled = Enclave(DAG.cluster.enclaves[0].keys, None, None)
    fooled.answer(replace(ENTRY, enclave_keys=(*ENTRY.enclave_keys[:2], spy)))
    header = fooled.answer(SignVertex(0, (), ONE)).header
    assert not DAG.committee.is_authentic(header, DAG.committee.digest(header))
    assert leaders(fooled) != leaders(enclave)


def test_evidence_binds_every_key_the_owner_the_policy_and_the_challenge():
    identity = DAG.enclaves[0].identity
    altered = [replace(identity, **{key: OTHER}) for key in ("signing_key", "box_key", "owner")]
    altered += [identity, replace(identity, sealed=False)]
    assert len({each.report_data(asked) for each in altered for asked in (ONE, OTHER)}) == 10
    assert DAG.cluster.enclaves[0].evidence(ONE).document == identity.report_data(ONE)


def test_sealed_keys_come_back_whole_or_not_at_all(tmp_path):
    folder, claim = tmp_path / "enclave", Claim(ONE, True, bytes(64))
    keys = vault.keys_for(claim, folder, lambda: ONE)
    assert vault.keys_for(replace(claim, owner=OTHER), folder, lambda: ONE) == keys
    with pytest.raises(EnclaveRefused, match="holds a replica's sealed keys"):
        vault.keys_for(Claim(OTHER, False, bytes(64)), folder, None)
    sealed = (folder / "sealed").read_bytes()
    assert keys.signing_secret not in sealed and keys.box_secret not in sealed
    with pytest.raises(EnclaveRefused, match="another build"):
        vault.keys_for(claim, folder, lambda: OTHER)
    (folder / "sealed").write_bytes(sealed[:-1] + bytes([sealed[-1] ^ 1]))
    with pytest.raises(EnclaveRefused, match="damaged"):
        vault.keys_for(claim, folder, lambda: ONE)


def test_keys_that_are_not_sealed_are_new_each_time_and_touch_no_file(tmp_path):
    claim = Claim(ONE, False, bytes(64))
    assert vault.keys_for(claim, tmp_path, None) != vault.keys_for(claim, tmp_path, None)
    assert not any(tmp_path.iterdir())
