"""Members and clients change while the cluster works. Clients keep the founding cluster.toml."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from fides_bft import Rejected, kv
from fides_bft.cluster.config import Cluster
from tests.real.durability import connect, found_small, has_pruned
from tests.real.fleet import THREE, Fleet, Trickle, id_in, refusal
from tests.real.support import PATIENCE_S, error_of, fides, run, wait_until_level
from tests.real.wire import Wire


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Each test leaves it with three members of the same names, running."""
    with Fleet(found_small(tmp_path_factory.mktemp("membership"))) as fleet:
        fleet.start(*THREE)
        fleet.level()
        yield fleet


@pytest.mark.long
def test_it_grows_shrinks_and_replaces_a_lost_replica_under_load(fleet):
    folder, newcomers = fleet.folder, ("a-newcomer", "z-newcomer")  # One is dialled, one dials.
    counts = []
    with ThreadPoolExecutor() as pool, connect(folder) as db, Trickle(folder) as churn:
        watch = db.watch("count", after=0)
        pool.submit(counts.extend, (int(change.value) for change in watch))
        churn.until(lambda: has_pruned(folder, 0), "the log's start to go")
        cards = [fleet.join(name) for name in newcomers]
        fleet.start(*newcomers)
        before = fleet.epoch
        asked = fleet.change("member", "add", *cards, by=THREE[:1])
        assert "1 of the 2 approvals" in asked
        assert fleet.change("member", "add", *reversed(cards), by=THREE[:1]) == asked
        churn.goes_on()
        listed = fleet.listed()
        assert (listed["epoch"], len(listed["members"])) == (before, 3)
        assert [row["approved_by"] for row in listed["pending"]] == [["replica-0"]]

        approved = fides("member", "approve", id_in(asked), "--cluster", folder / "replica-1")
        assert f"in effect from epoch {before + 1}" in approved.stdout
        assert "in effect already" in refusal(fleet.change, "member", "approve", id_in(asked))
        assert "is a member already" in refusal(fleet.change, "member", "add", cards[0])
        assert fleet.names() == [*THREE, *newcomers]
        fleet.kill(*THREE[1:])  # So that nothing commits without both newcomers.
        churn.goes_on()
        fleet.start(*THREE[1:])
        fleet.wait_until_ready()

        fleet.kill("a-newcomer")  # Once it is removed, no one will dial it.
        with Wire(folder, "z-newcomer/identity.key") as wire:
            wire.session = bytes(range(16))  # As its operator, so as not to displace the replica.
            wire.greet()
            fleet.change("member", "remove", *newcomers)
            assert "not listed" in wire.refusal()
        assert fleet.names() == list(THREE)
        fleet.start("a-newcomer")
        fleet.wait_for_output("a-newcomer", f"it is no member in epoch {before + 2}")
        fleet.wait_for_output("z-newcomer", "refused us: this key is not listed")
        assert "not a listed" in refusal(fleet.change, "member", "remove", *THREE[:1], by=newcomers)
        fleet.kill(*newcomers)
        churn.goes_on()

        fleet.kill("replica-2")
        shutil.rmtree(folder / "replica-2")
        card = fleet.join("replica-2", address=Cluster.load(folder).addresses[2])
        fleet.start("replica-2")
        fleet.change("member", "replace", "replica-2", card)
        fleet.wait_for_output("replica-2", "installed the snapshot")
        fleet.kill("replica-0")
        churn.goes_on()
        written = len(churn.counts)  # Only the replica with a snapshot can second these answers.
        churn.until(lambda: len(counts) >= written, "the watch to keep up")
        fleet.start("replica-0")
    assert counts == list(range(1, len(counts) + 1))
    assert fleet.level() == before + 3
    assert Cluster.load(folder).epoch.number == 0
    churn.check(folder)


def test_no_change_may_lose_the_quorum_and_a_member_that_is_down_can_move(fleet):
    before, taken = fleet.level(), Cluster.load(fleet.folder).addresses[0]
    assert "leaves no member" in refusal(fleet.change, "member", "remove", *THREE)
    card = fleet.join("squatter", address=taken)
    assert "another member's address" in refusal(fleet.change, "member", "add", card)
    fleet.kill("replica-2")
    error = error_of("member", "remove", "replica-1", *fleet.options(*THREE))
    assert "would lose the quorum" in error and "replica-2 not ready" in error
    assert "would lose the quorum" in refusal(fleet.change, "member", "add", fleet.join("absent"))
    assert fleet.epoch == before and not fleet.listed()["pending"]

    # That member comes back at another address, with the keys and the data that it had.
    assert "another member's address" in refusal(fleet.join, "replica-2", address=taken)
    card = fleet.join("replica-2")
    fleet.start("replica-2")
    fleet.change("member", "replace", "replica-2", card)
    assert fleet.level() == before + 1
    late = fleet.change("member", "replace", "replica-2", card, by=THREE[2:])
    assert "in effect already" in late and not fleet.listed()["pending"]


@pytest.mark.parametrize(
    ("change", "caution"),
    [
        (("client", "remove", "client"), "removes the last administrator"),
        (("member", "remove", "replica-2"), "leaves no member to spare"),
    ],
)
def test_a_risky_change_says_so_to_each_member_before_it_approves(fleet, change, caution):
    fleet.level()
    asked = fleet.change(*change, by=THREE[:1])
    assert asked.index(caution) < asked.index("1 of the 2 approvals")
    assert caution in run(change[0], "list", *fleet.options())
    fleet.change("member", "withdraw", id_in(asked), by=THREE[:1])
    again = refusal(fleet.change, "member", "withdraw", id_in(asked), by=THREE[:1])
    assert "no pending change" in again and "void" in again


def test_an_added_client_needs_no_new_file_and_a_removed_one_is_shut_out(fleet, tmp_path):
    key, before = tmp_path / "new.key", fleet.level()
    public = fides("client", "key", key).stdout.split()[-5]
    assert public in run("client", "key", key)

    def client():
        return kv.Client(fleet.folder, key=key, timeout=PATIENCE_S)

    asked = fleet.change("client", "add", "new", public, by=THREE[:1])
    with client() as db, pytest.raises(Rejected, match="not a listed client"):
        db.incr(b"by new")
    withdrawal = "member", "withdraw", id_in(asked)
    assert "approved no such" in refusal(fleet.change, *withdrawal, by=THREE[1:2])
    assert "only members decide" in refusal(fleet.change, *withdrawal, by=())
    fleet.change(*withdrawal, by=THREE[:1])
    assert not fleet.listed("client")["pending"]

    fleet.change("client", "add", "new", public)
    assert fleet.level() == before + 1
    assert "new is listed with" in refusal(fleet.change, "client", "add", "again", public)
    with client() as db:
        assert db.incr(b"by new") == 1
        assert f"new     write  {public}" in run("client", "list", *fleet.options())
        fleet.change("client", "remove", "new")
        assert fleet.level() == before + 2
        with pytest.raises(Rejected, match="not a listed client"):
            db.incr(b"by new")
    with client() as db, pytest.raises(Rejected, match="not a listed client"):
        db.get(b"by new")
    with connect(fleet.folder) as db:
        assert db.get(b"by new") == b"1"


def test_one_replica_grows_to_three_then_fides_up_runs_them_and_a_backup_restores(tmp_path, spawn):
    folder, restored = found_small(tmp_path / "cluster", replicas=1), tmp_path / "restored"
    with Fleet(folder) as fleet, connect(folder) as db:
        fleet.start("replica-0")
        assert db.incr(b"n") == 1
        for size in (2, 3):
            card = fleet.join(THREE[size - 1])
            if size == 2:
                assert "`fides start` them" in refusal(
                    fleet.change, "member", "add", card, by=THREE[:1]
                )
            fleet.start(THREE[size - 1])
            fleet.wait_for_output(THREE[size - 1], "serving")
            fleet.change("member", "add", card, by=THREE[: size - 1])
            assert db.incr(b"n") == size
        fleet.level()
        fleet.kill(*THREE)

        spawn("up", folder)
        assert db.incr(b"n") == 4
        assert len(wait_until_level(folder)) == 3
        run("backup", tmp_path / "backup", *fleet.options())
        (tmp_path / "cluster.toml").write_text(run("member", "list", "--toml", *fleet.options()))
        assert Cluster.load(tmp_path) == Cluster.load(folder / "replica-2")

    with Fleet(restored) as fleet:
        restore = "restore", tmp_path / "backup", restored, "--replicas", 1
        stranger = found_small(tmp_path / "stranger", replicas=1)
        assert "is not signed by" in refusal(run, *restore, "--signed-by", stranger)
        port = fleet.new_address().partition(":")[2]
        run(*restore, "--signed-by", tmp_path, "--base-port", port)
        fleet.start("replica-0")
        with connect(restored) as db:
            assert db.incr(b"n") == 5
