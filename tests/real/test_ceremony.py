"""Three parties found a cluster, each with an exchange folder of its own."""

import base64
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace

from fides_bft import kv
from fides_bft.admin.ceremony import Ceremony, Entry
from fides_bft.cluster import armour, files
from fides_bft.cluster.config import Cluster
from fides_bft.enclave import vault
from fides_bft.enclave.backends.software import Software
from fides_bft.enclave.calls import Claim
from fides_bft.membership.epoch import Member
from tests.real.fleet import Fleet, Parties, refusal
from tests.real.support import PATIENCE_S, error_of, fides, run, wait_until_level

NAMES = "ann", "bob", "cy"


def as_a_process(*arguments):
    return fides(*arguments).stdout


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def fleet(tmp_path):
    with Fleet(tmp_path) as fleet:
        yield fleet


@pytest.fixture(scope="module")
def founded(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("founded")) as fleet:
        parties = Parties(fleet, NAMES, command=as_a_process)
        assert "ann, bob, cy run kv under `sealed`" in parties.step("ann", command=as_a_process)
        parties.last_words = parties.finish()
        yield parties


def test_all_found_one_cluster_and_a_rerun_changes_nothing(founded):
    before = contents(founded.folder)
    id = Cluster.load(founded.folder / "ann").epoch.cluster.hex()
    for name in NAMES:
        assert f"Founded cluster {id}." in founded.last_words[name]
        assert founded.step(name) == founded.last_words[name]
    assert contents(founded.folder) == before


def test_nothing_public_holds_a_secret(founded):
    secrets, public = [], []
    for name in NAMES:
        home = founded.folder / name
        signers = [files.read_key(home / file) for file in ("identity.key", "client.key")]
        claim, enclave = Claim(signers[0].key, True, bytes(64)), home / "enclave"
        keys = vault.keys_for(claim, enclave, Software(enclave).sealing_key)
        secrets += [keys.signing_secret, keys.box_secret, *(signer.secret for signer in signers)]
        secrets += [content[-32:] for content in contents(enclave).values()]
        assert home.stat().st_mode & 0o077 == 0

        shared = contents(founded.exchange(name))
        assert {path.name for path in shared} == {"plan.toml"} | {
            f"{name}.{kind}" for name in NAMES for kind in ("founder", "dealing", "signature")
        }
        public += [*shared.values(), (home / "cluster.toml").read_bytes()]
        public += [
            base64.b64decode(content.partition(b"\n")[2])
            for path, content in shared.items()
            if path.suffix != ".toml"
        ]
    everything = b"".join(public)
    assert signers[0].key in everything
    for secret in secrets:
        for form in (secret, secret.hex().encode(), base64.b64encode(secret)[:40]):
            assert form not in everything


def test_a_folder_of_another_cluster_is_not_taken_for_a_finished_part(founded, fleet):
    exchange = Parties(fleet, NAMES).exchange("ann")
    error = error_of("ceremony", "step", exchange, founded.folder / "ann")
    assert "did not found with the files" in error


def test_the_cluster_runs_and_a_second_ceremony_starts_from_its_backup(founded, fleet, tmp_path):
    backup, other = tmp_path / "backup", tmp_path / "other"
    with Fleet(tmp_path / "first") as first:
        shutil.copytree(founded.folder, first.folder)
        first.start(*NAMES)
        for name, file in (("ann", other), ("cy", backup)):
            with kv.Client(first.folder / name, timeout=PATIENCE_S) as db:
                db.incr(b"n")
            run("backup", file, "--cluster", first.folder / name, "--timeout", PATIENCE_S)

    parties = Parties(fleet, NAMES[:2], "--backup", backup)
    assert "--backup" in parties.advice
    parties.step("ann")
    parties.step("bob")
    assert "name your copy with --backup" in refusal(parties.step, "ann")
    assert "not the backup that the plan" in refusal(parties.step, "ann", "--backup", other)
    parties.finish("--backup", backup)
    fleet.start(*parties.names)
    wait_until_level(tmp_path / "bob")
    with kv.Client(tmp_path / "bob", timeout=PATIENCE_S) as db:
        assert db.incr(b"n") == 3


def test_wrong_files_are_refused_with_the_reason_and_the_right_ones_still_do(founded, fleet):
    parties = Parties(fleet, NAMES)
    ours, theirs = parties.exchange("ann"), founded.exchange("ann")

    def refused_with(name, text):
        path, right = ours / name, (ours / name).read_text()
        path.write_text(text.read_text() if isinstance(text, Path) else text)
        error = refusal(parties.step, "ann")
        path.write_text(right)
        return error

    for name in NAMES:
        parties.step(name)
    entry = armour.load(ours / "bob.founder", "founder", Entry)
    altered = armour.dumps("founder", replace(entry, client=bytes(range(32))))
    plan = (ours / "plan.toml").read_text().replace('"disk"', '"memory"')
    for name, text, reason in [
        ("bob.founder", ours / "cy.founder", "bob.founder was made for another plan, or by"),
        ("bob.founder", theirs / "bob.founder", "bob.founder was made for another plan"),
        ("bob.founder", altered, "bob.founder has been altered"),
        ("bob.founder", (ours / "bob.founder").read_text()[:300], "damaged or cut short"),
        ("bob.founder", ours / "cy.dealing", "is a dealing, and not a founder"),
        ("ann.founder", theirs / "ann.founder", "ann.founder is not the one that"),
        ("plan.toml", plan, "began with another plan"),
        ("plan.toml", plan.replace('"kv"', '"KV"'), "neither kv nor MODULE:CLASS"),
    ]:
        assert reason in refused_with(name, text)
    assert "restores no backup" in refusal(parties.step, "ann", "--backup", ours / "plan.toml")
    assert not (ours / "ann.dealing").exists()

    parties.step("ann")
    parties.step("bob")
    for wrong in (ours / "cy.dealing", theirs / "bob.dealing"):
        assert "bob.dealing was not dealt for these" in refused_with("bob.dealing", wrong)
    parties.step("cy")
    for wrong in (ours / "cy.signature", theirs / "bob.signature"):
        assert "bob.signature is not on this genesis" in refused_with("bob.signature", wrong)
    assert not (fleet.folder / "ann" / "cluster.toml").exists()
    assert "Founded" in parties.step("ann")


def test_evidence_that_the_policy_refuses_stops_its_maker_and_everyone_else(fleet, monkeypatch):
    cheats = {
        "soft": ({}, "the policy allows tdx, and not software"),
        "other": ({"platform": "tdx", "image": "other"}, "no build of the policy matches"),
        "debug": ({"platform": "tdx", "mode": "debug"}, "it runs in debug mode"),
    }
    parties = Parties(fleet, NAMES[:2], "--policy", fleet.policy_file(["tdx"]))
    fleet.serve("ann", "tdx")
    for cheat, (traits, _) in cheats.items():
        fleet.serve(cheat, **traits)
    assert "--enclave" in parties.advice
    assert "start it as a service" in refusal(parties.step, "ann")
    fleet.wait_for_services()

    for cheat, (_, reason) in cheats.items():
        exchange = fleet.folder / f"for-{cheat}"
        shutil.copytree(parties.exchange("bob"), exchange)
        step = "ceremony", "step", exchange, fleet.folder / cheat, "--name", "bob"
        assert reason in refusal(run, *step, "--enclave", fleet.service(cheat))
        assert not (exchange / "bob.founder").exists()
        with monkeypatch.context() as patch:  # As a founder who has taken out its own check.
            patch.setattr(Ceremony, "_verify", _unchecked)
            run(*step)
        shutil.copy(exchange / "bob.founder", parties.exchange("ann"))
        error = refusal(parties.step, "ann", "--enclave", fleet.service("ann"))
        assert "the enclave of bob is refused" in error and reason in error
        assert not (parties.exchange("ann") / "ann.dealing").exists()


def _unchecked(_, card):
    identity = card.identity
    return Member(card.name, identity.owner, identity.signing_key, identity.box_key, "tdx")


def test_attest_explains_a_card_and_refuses_one_that_was_altered(founded, tmp_path):
    path = founded.exchange("ann") / "bob.founder"
    card = armour.load(path, "founder", Entry).card
    output = fides("attest", path).stdout
    assert "Accepted, with software trust" in output
    assert card.address in output and card.identity.owner.hex() in output
    (tmp_path / "card").write_text(armour.dumps("card", replace(card, address="elsewhere:1")))
    assert "not signed by the enclave's owner" in refusal(run, "attest", tmp_path / "card")
