"""Other set-ups that the release left stopped or unfinished, which today's code takes up."""

import re
from functools import partial

import pytest

from fides_bft.cluster.config import ReplicaFolder, ReplicaSettings
from fides_bft.replica.reconfiguration.epoch_store import stored_epochs
from fides_bft.storage.disk import RealDisk
from tests.real.durability import connect
from tests.real.fleet import THREE, Fleet
from tests.real.support import run, status
from tests.released import archives
from tests.released.set_ups import FOUNDERS, FOUR, NEWCOMER


@pytest.fixture
def unpack(tmp_path):
    return partial(archives.unpack, archives.SET_UPS, tmp_path)


def openings(home):
    folder = ReplicaFolder.load(home)
    stored = stored_epochs(RealDisk(home / "data"), folder.cluster.epoch.cluster, folder.identity)
    return [
        epoch_certificate.epoch.opening
        for epoch_certificate in stored
        if epoch_certificate.epoch.number
    ]


def check(fleet, *keys):
    with connect(fleet.folder) as db:
        assert dict(db.scan()) == dict.fromkeys(keys, b"kept")
        db.put("new", "write")
    fleet.level()
    for replica in fleet.replicas.values():
        assert not re.search("damage|rebuilding|installed the snapshot", replica.stdout)


def test_a_cluster_under_rejoin_resumes(unpack):
    with Fleet(unpack("rejoin")) as fleet:
        past = openings(fleet.folder / "replica-0")
        assert [opening.resumed for opening in past] == [True, False]
        fleet.start(*THREE)
        fleet.wait_until_ready(after=len(past))
        check(fleet, b"resumed", b"readmitted")


def test_a_cluster_that_trusts_nothing_goes_on(unpack):
    with Fleet(unpack("untrusting")) as fleet:
        fleet.start(*FOUR)
        check(fleet, b"five", b"four")
        assert (fleet.epoch, status(fleet.folder)["trusted"]) == (1, "none")


def test_a_card_admits_its_replica(unpack):
    with Fleet(unpack("joining")) as fleet:
        home = fleet.folder / NEWCOMER
        settings = ReplicaSettings(NEWCOMER, listen=fleet.new_address())
        (home / "replica.toml").write_text(settings.to_toml())
        fleet.start(*THREE, NEWCOMER)
        fleet.level()
        assert "in effect" in fleet.change("member", "add", home / f"{NEWCOMER}.card")
        assert fleet.names() == [*THREE, NEWCOMER]
        # The release did not record that its key is new, so it must first hear from every member.
        fleet.wait_for_output(NEWCOMER, "ready, in epoch 1")
        fleet.kill("replica-0")  # So that nothing commits without the newcomer.
        with connect(fleet.folder) as db:
            assert db.incr("n") == 1


def test_a_ceremony_is_finished(unpack):
    folder = unpack("ceremony")
    assert [path.name for path in folder.glob("exchange/*.signature")] == ["bob.signature"]
    for name in ("ann", "cy", "ann", "bob"):
        said = run("ceremony", "step", folder / "exchange", folder / name)
    assert "Founded" in said
    archives.move_to_free_ports(folder)
    with Fleet(folder) as fleet:
        fleet.start(*FOUNDERS)
        for count, name in enumerate(FOUNDERS, 1):
            with connect(folder / name) as db:
                assert db.incr("n") == count
