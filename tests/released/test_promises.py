"""What earlier releases stored still opens, and what they made public is still there."""

import re
import shutil
from functools import partial

import pytest

from fides_bft import kv
from tests.real.support import PATIENCE_S, ROOT, fides, reserve_ports, running, wait_until_level
from tests.released import archives
from tests.released.golden import HERE
from tests.released.record import SURFACE, surface
from tests.released.stock import Delivery, Stock

CHANGES = [
    (b"text", b"one"),
    (b"\xff\x00", b""),
    (b"gone", b"soon"),
    (b"gone", None),
    (b"text", b"two"),
    (b"count", b"7"),
    (b"count", b"8"),
]


def test_no_public_name_is_gone_and_none_is_added_by_accident():
    recorded = set(SURFACE.read_text().splitlines())
    assert recorded - surface() == set(), "programs, or older replicas, may rely on these"
    assert surface() - recorded == set(), "if these are meant, run python -m tests.released.record"


@pytest.fixture(params=sorted(HERE.glob("format-*.tar.xz")), ids=lambda path: path.name)
def unpack(request, tmp_path):
    return partial(archives.unpack, request.param, tmp_path)


def check(folder, changes, key=None):
    with running(folder), kv.Client(folder, key=key, timeout=PATIENCE_S) as db:
        assert dict(db.scan()) == {k: v for k, v in dict(changes).items() if v is not None}
        assert [(each.key, each.value) for each in db.watch(after=0).poll()] == changes
        db.put("new", "write")
        wait_until_level(folder)


@pytest.mark.parametrize("name", ["disk", "plain"])
def test_a_stopped_cluster_goes_on(unpack, name):
    folder = unpack(name)
    if name == "disk":  # One opens its store, one recovers it, and one rebuilds it.
        shutil.rmtree(folder / "replica-2" / "data" / "store")
    check(folder, CHANGES, folder / "later.key")
    logs = "".join(path.read_text() for path in folder.glob("*.log"))
    assert not re.search("damage|rebuilding|installed the snapshot", logs)


def test_a_backup_is_restored(unpack, tmp_path):
    old, new = unpack("disk"), tmp_path / "new"
    options = "--replicas", 1, "--base-port", reserve_ports(), "--signed-by", old
    fides("restore", old / "backup.fides", new, *options)
    check(new, CHANGES[:4])


def test_a_replicated_object_keeps_its_state(unpack, monkeypatch):
    monkeypatch.chdir(ROOT)
    with running(folder := unpack("objects")), Stock.connect(folder, timeout=PATIENCE_S) as stock:
        assert stock.everything() == {
            "pears": Delivery(3, "client"),
            "plums": Delivery(4, "client"),
        }
