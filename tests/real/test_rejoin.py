"""Enclaves that restart, and hosts that roll theirs back or clone them."""

import shutil
from collections import defaultdict
from contextlib import closing

import pytest

from fides_bft.base import codec
from fides_bft.base.codec import bits
from fides_bft.cluster.config import Cluster, ReplicaFolder, ReplicaSettings
from fides_bft.replica.reconfiguration.epoch_store import stored_epochs
from fides_bft.replica.startup import PROOF_FILE, Proof
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.disk import RealDisk
from tests.real.durability import connect, found_small
from tests.real.fleet import THREE, Fleet, Parties, Trickle, refusal
from tests.real.support import brief, found, run, status, wait_for


def accepted(home):
    """The header of each vertex in a stopped replica's logs."""
    folder, disk = ReplicaFolder.load(home), RealDisk(home / "data")
    certificates = stored_epochs(disk, folder.cluster.epoch.cluster, folder.identity)
    epochs = {
        epoch_certificate.epoch.number: epoch_certificate.epoch
        for epoch_certificate in certificates
    }
    with closing(DagStores(disk, folder.identity, epochs.get)) as dag_stores:
        for dag_store in filter(None, map(dag_stores.find, epochs)):
            assert dag_store.conflict is None
            for round in range(dag_store.floor + 1, dag_store.top + 1):
                for source in bits(dag_store.sources(round)):
                    yield dag_store.read((round, source)).header


def put_back(copy, home):
    shutil.rmtree(home)
    shutil.copytree(copy, home)


@pytest.mark.long
def test_restarts_rollbacks_a_power_cut_and_a_clone_lose_nothing_and_fork_nothing(tmp_path):
    folder, old = found(tmp_path / "cluster", "--restart", "rejoin"), tmp_path / "old"
    home = folder / "replica-2"
    assert not list(folder.rglob("sealed"))
    with Fleet(folder) as fleet:
        fleet.use_service("replica-2")
        fleet.serve("replica-2")
        fleet.start(*THREE)
        epoch = fleet.level(after=0)  # The founding enclaves ended with `fides init`.
        with Trickle(folder) as churn:
            # The enclave outlives its replica, and its counter outlives a rollback.
            churn.goes_on()
            fleet.kill("replica-2")
            shutil.copytree(home, old)
            fleet.start("replica-2")
            assert fleet.wait_until_ready() == epoch
            churn.goes_on()
            fleet.kill("replica-2")
            put_back(old, home)
            fleet.start("replica-2")
            epoch = fleet.wait_until_ready()
            fleet.kill("replica-0")  # So that nothing commits without the one that went back.
            churn.goes_on()
            fleet.start("replica-0")
            epoch = fleet.wait_until_ready(after=epoch)

            # Both go back, and the enclave comes up with new keys.
            key = fleet.enclave_key("replica-2", seen_by="replica-1")
            fleet.kill("replica-2", enclaves=["replica-2"])
            put_back(old, home)
            fleet.serve("replica-2")
            fleet.start("replica-2")
            epoch = fleet.wait_until_ready(after=epoch)
            assert fleet.enclave_key("replica-2", seen_by="replica-1") != key

            churn.goes_on()
            fleet.kill(*THREE, enclaves=["replica-2"])
            shutil.copytree(home, folder / "clone")
            fleet.serve("replica-2")
            fleet.start(*THREE)
            churn.goes_on()
            epoch = fleet.wait_until_ready(after=epoch)

            settings = ReplicaSettings("replica-2", listen=fleet.new_address())
            (folder / "clone" / "replica.toml").write_text(settings.to_toml())
            fleet.start("clone")
            churn.until(lambda: fleet.epoch > epoch + 1, "the two to take the seat in turn")
            churn.goes_on()
        churn.check(folder)
        fleet.kill(*THREE, "clone")

    headers = defaultdict(set)
    for name in (*THREE, "clone"):
        for header in accepted(folder / name):
            headers[header.epoch, header.round, header.source].add(header)
    assert any(source == 2 for _, _, source in headers)
    assert all(len(twins) == 1 for twins in headers.values())


def test_under_sealed_a_rollback_that_signs_a_round_twice_is_reported_with_its_proof(tmp_path):
    folder, honest = found_small(tmp_path / "cluster"), THREE[:2]
    shutil.copytree(folder / "replica-2", tmp_path / "old")
    with Fleet(folder) as fleet:
        for name in honest:  # Each makes a quorum with the host, and has not met the other.
            put_back(tmp_path / "old", folder / "replica-2")
            fleet.start(name, "replica-2")
            with connect(folder) as db:
                assert db.incr(b"n") == 1
            fleet.kill(name, "replica-2")
        fleet.start(*honest)
        name, *_ = wait_for(
            lambda: [name for name in honest if fleet.replicas[name].process.poll() is not None],
            "a replica to halt",
        )
        witness, path = fleet.replicas[name], folder / name / "data" / PROOF_FILE
        assert witness.wait() == 1
        assert "the enclave of replica-2 signed two vertices" in brief(witness.stderr)
        assert str(path) in witness.stderr

    proof = codec.Decoder(Proof).decode(path.read_bytes())
    committee, first, second = proof.epoch.committee, proof.conflict.first, proof.conflict.second
    assert proof.epoch == Cluster.load(folder).epoch and first != second
    assert (first.round, first.source) == (second.round, 2) and second.source == 2
    assert all(
        committee.is_authentic(header, committee.digest(header)) for header in (first, second)
    )


@pytest.mark.long
def test_attested_enclaves_found_a_cluster_keep_software_out_and_move_to_a_new_build(tmp_path):
    platforms = dict(zip(THREE, ("sgx", "nitro", "snp"), strict=True))
    with Fleet(tmp_path) as fleet:

        def policy(*images):
            return fleet.policy_file(platforms.values(), images)

        def restart(name, *kind):
            fleet.kill(enclaves=[name])
            fleet.serve(name, *kind)

        parties = Parties(fleet, THREE, "--policy", policy("image"))
        for name, platform in platforms.items():
            fleet.serve(name, platform)
        fleet.wait_for_services()
        for name in THREE:
            parties.step(name, "--enclave", fleet.service(name))
        assert "not the vendor's" in parties.finish()["replica-0"]
        for file in ("cluster.toml", "client.key"):
            shutil.copy(tmp_path / "replica-0" / file, tmp_path)
        fleet.start(*THREE)
        assert fleet.level() == 0
        assert (status(tmp_path)["trust"], status(tmp_path)["restart"]) == ("custom-root", "rejoin")
        assert "hardware" not in run("status", *fleet.options())
        attest = "attest", tmp_path / "for-replica-0" / "replica-1.founder"
        assert "with custom-root trust" in run(*attest, "--policy", policy("image"))
        assert "refused" in refusal(run, *attest)

        assert "and not software" in refusal(fleet.join, "soft")
        with pytest.MonkeyPatch.context() as patch:  # As one who has taken out its own check.
            patch.setattr("fides_bft.membership.card.Card.verify", lambda *_: None)
            card = fleet.join("soft")
        assert "and not software" in refusal(fleet.change, "member", "add", card)

        with Trickle(tmp_path) as churn:
            restart("replica-2")
            for name in THREE[:2]:
                fleet.wait_for_output(name, "not readmitting replica-2: platform: the policy")
            churn.goes_on()
            assert fleet.epoch == 0

            assert "allow both builds" in refusal(fleet.change, "member", "policy", policy("next"))
            fleet.change("member", "policy", policy("image", "next"))
            for epoch, name in enumerate(reversed(THREE), 1):
                restart(name, platforms[name], "next")
                assert fleet.wait_until_ready(after=epoch) == epoch + 1
            fleet.change("member", "policy", policy("next"))
            restart("replica-0", "sgx", "image")
            fleet.wait_for_output("replica-1", "not readmitting replica-0: measurement")
            churn.goes_on()
        churn.check(tmp_path)
        assert (fleet.epoch, status(tmp_path)["trust"]) == (5, "custom-root")
