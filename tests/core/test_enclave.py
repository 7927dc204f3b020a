"""The trusted components, against a hostile host."""

from random import Random

import pytest
from msgspec.structs import replace

from fides_bft import crypto
from fides_bft.enclave import vault
from fides_bft.enclave.calls import Call, Deal, Found
from fides_bft.enclave.core import Enclave
from fides_bft.enclave.founding import Founder
from fides_bft.errors import EnclaveRefused
from tests.core.dags import Signed, full_rounds

DAG = Signed(full_rounds(1, 5))
ONE, OTHER = b"1" * 32, b"2" * 32


@pytest.fixture
def enclave():
    return Enclave(DAG.stage.sealed[0])


def sign(enclave, round, sources, body=ONE):
    return enclave.call(Call(round - 1, DAG.quorum(round - 1, sources), body, ())).stamp


def test_a_stamp_certifies_its_parents_and_verifies(enclave):
    stamp = sign(enclave, 3, "bc")
    assert (stamp.round, stamp.source, stamp.parents) == (3, 0, b"\x06")
    assert DAG.committee.is_authentic(stamp, DAG.committee.digest(stamp))


@pytest.mark.parametrize(
    ("round", "sources", "body"), [(3, "bc", OTHER), (3, "ab", ONE), (2, "bc", ONE)]
)
def test_refuses_a_second_vertex_for_a_round_or_an_earlier_one(enclave, round, sources, body):
    sign(enclave, 3, "bc")
    with pytest.raises(EnclaveRefused, match="second vertex"):
        sign(enclave, round, sources, body)


def test_repeats_its_last_answer_even_after_a_restart_and_may_skip_ahead(enclave):
    first = sign(enclave, 2, "bc")
    assert sign(enclave, 2, "bc") == first == sign(Enclave(DAG.stage.sealed[0]), 2, "bc")
    assert sign(enclave, 6, "bc").round == 6


def stamps(*names):
    return tuple(DAG[name].stamp for name in names)


@pytest.mark.parametrize(
    ("quorum", "reason"),
    [
        ((), "short"),
        (stamps("2b"), "short"),
        (stamps("2b", "2b"), "repeated"),
        (stamps("2b", "2c", "2b"), "repeated"),
        (stamps("2b", "1c"), "round 1 in a quorum of 2"),
        (stamps("3b", "3c"), "round 3 in a quorum of 2"),
        ((DAG["2b"].stamp, replace(DAG["1c"].stamp, round=2)), "forged"),
        ((DAG["2b"].stamp, replace(DAG["2b"].stamp, source=2)), "forged"),
        ((DAG["2b"].stamp, replace(DAG["2c"].stamp, source=2**40)), "forged"),
        ((DAG["2b"].stamp, replace(DAG["2c"].stamp, epoch=1)), "forged"),
        ((DAG["2b"].stamp, replace(DAG["2c"].stamp, body_digest=OTHER)), "forged"),
        ((DAG["2b"].stamp, replace(DAG["2c"].stamp, signature=bytes(64))), "forged"),
        (Signed(full_rounds(1, 2, "abcd"), size=4).quorum(2, "bc"), "forged"),
    ],
)
def test_refuses_a_bad_quorum_and_spends_no_round_on_it(enclave, quorum, reason):
    with pytest.raises(EnclaveRefused, match=reason):
        enclave.call(Call(2, quorum, ONE, ()))
    assert sign(enclave, 3, "bc", OTHER).round == 3


def test_refuses_a_coin_asked_for_early(enclave):
    for certified in (1, 2, 3):
        with pytest.raises(EnclaveRefused, match="early"):
            enclave.call(Call(certified, DAG.quorum(certified, "abc"), None, (1,)))
    with pytest.raises(EnclaveRefused, match="short"):
        enclave.call(Call(4, DAG.quorum(4, "b"), None, (1,)))
    assert len(enclave.call(Call(4, DAG.quorum(4, "bc"), None, (1,))).leaders) == 1


def test_every_enclave_draws_the_same_leaders_and_each_member_gets_its_share():
    dag = Signed(full_rounds(1, 303))
    call = Call(303, dag.quorum(303, "ab"), None, tuple(range(1, 301)))
    (leaders,) = {enclave.call(call).leaders for enclave in dag.enclaves}
    assert all(70 < leaders.count(member) < 130 for member in range(3))


def founders(seed=0):
    random = Random(seed)
    made = [Founder(random.randbytes) for _ in range(3)]
    return made, tuple(founder.identity for founder in made)


def test_set_up_gives_all_one_seed_that_no_message_holds():
    made, roster = founders()
    dealings = tuple(founder.deal(Deal(roster)) for founder in made)
    (seed,) = {founder.found(Found(ONE, dealings)).seed for founder in made}
    assert repr(seed)[2:-1] not in repr((roster, dealings))


def test_set_up_refuses_a_second_roster_and_a_dealing_made_for_another():
    made, roster = founders()
    spy = founders(seed=1)[1][0]
    dealings = (*(f.deal(Deal(roster)) for f in made[:2]), made[2].deal(Deal((spy, *roster[1:]))))
    with pytest.raises(EnclaveRefused, match="already"):
        made[2].deal(Deal(roster))
    with pytest.raises(EnclaveRefused, match="another roster"):
        made[0].found(Found(ONE, dealings))


def test_set_up_refuses_a_missing_or_swapped_share():
    made, roster = founders()
    a, b, c = (founder.deal(Deal(roster)) for founder in made)
    for dealings, reason in (
        ((a, b), "every enclave"),
        ((a, b, replace(c, boxes=b.boxes)), "not the one committed to"),
        ((a, b, replace(c, boxes=())), "no share"),
    ):
        with pytest.raises(EnclaveRefused, match=reason):
            made[0].found(Found(ONE, dealings))


def test_an_enclave_founded_on_a_false_list_signs_nothing_that_the_true_one_accepts():
    secrets = DAG.stage.sealed[0]
    key = crypto.Signer(secrets.signing_secret).key
    alone = type(secrets.committee)(secrets.committee.cluster, 0, (key,), (ONE,))
    stamp = (
        Enclave(type(secrets)(alone, secrets.signing_secret, ONE)).call(Call(0, (), ONE, ())).stamp
    )
    assert not DAG.committee.is_authentic(stamp, DAG.committee.digest(stamp))


def test_sealed_keys_come_back_whole_or_not_at_all(tmp_path):
    folder, secrets = tmp_path / "enclave", DAG.stage.sealed[0]
    vault.seal(folder, secrets)
    assert vault.unseal(folder) == secrets
    sealed = (folder / "sealed").read_bytes()
    assert secrets.seed not in sealed and (folder / "sealing.key").stat().st_mode & 0o077 == 0
    (folder / "sealed").write_bytes(sealed[:-1] + bytes([sealed[-1] ^ 1]))
    with pytest.raises(EnclaveRefused, match="damaged"):
        vault.unseal(folder)
