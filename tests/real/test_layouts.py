"""Parts of a replica's folder that are links or mounts of their own."""

import logging
import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from fides_bft.admin.local import LocalCluster
from fides_bft.cluster import files
from fides_bft.errors import ConfigError
from fides_bft.kv.disk import DiskKeyValue
from fides_bft.server.apps import FolderApps
from fides_bft.storage import folders
from tests.real.durability import (
    Churn,
    connect,
    data_of,
    found_small,
    has_pruned,
    rely_on,
    stop,
    wait_for_output,
)
from tests.real.support import FIDES, PATIENCE_S, ROOT, error_of, fides, reserve_ports, running


def move_and_link(path, target):
    path.rename(target)
    path.symlink_to(target)
    if target.is_dir():
        (target / "lost+found").mkdir()
    return target


def load(store):
    return FolderApps(DiskKeyValue, store, logging.getLogger(__name__)).load()


def save_something(store):
    app, _ = load(store)
    app.save({b"note": b""})
    app.close()


@pytest.mark.long
def test_a_replica_made_of_links_takes_a_snapshot_and_can_be_salvaged(tmp_path):
    folder = found_small(tmp_path / "cluster")
    home = folder / "replica-2"
    with running(folder) as cluster:
        stop(cluster, 2)
        parts = ["data/log-0000000000-0000000001", "data/store", "data", "enclave", "cluster.toml"]
        for number, part in enumerate([*parts, ""]):
            move_and_link(home / part, tmp_path / f"disk-{number}")
        with Churn(folder) as load:
            load.until(lambda: has_pruned(folder, 0, 3) and has_pruned(folder, 1, 3), "pruning")
        cluster.start(2)
        wait_for_output(cluster, 2, "installed the snapshot")
        rely_on(cluster, 2)
        load.check(folder)
    assert all((home / part).is_symlink() for part in [*parts[1:], ""])
    assert (data_of(folder, 2) / "store" / "lost+found").is_dir()
    (new := tmp_path / "new" / "lost+found").mkdir(parents=True)
    fides(
        "restore", home, new.parent, "--unverified", "--replicas", 1, "--base-port", reserve_ports()
    )
    with running(new.parent):
        load.check(new.parent)


def test_a_linked_store_is_rebuilt_where_it_is(tmp_path):
    save_something(store := tmp_path / "store")
    target = move_and_link(store, tmp_path / "elsewhere")
    (target / "CURRENT").write_text("damage")
    save_something(store)
    assert store.is_symlink() and (target / "lost+found").is_dir()
    assert "MANIFEST" in (target / "CURRENT").read_text()


def test_a_store_that_a_crash_left_half_emptied_is_not_opened(tmp_path, monkeypatch):
    save_something(store := tmp_path / "store")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(folders, "remove", lambda paths: sys.exit())
        FolderApps(DiskKeyValue, store, logging.getLogger(__name__)).blank()
    app, notes = load(store)
    with closing(app):
        assert not notes


def test_a_link_to_a_folder_of_other_things_costs_none_of_them(tmp_path):
    (other := tmp_path / "other").mkdir()
    (other / "thesis").write_text("precious")
    (tmp_path / "store").symlink_to(other)
    for _ in range(2):
        with pytest.raises(ConfigError, match="holds thesis and no state"):
            load(tmp_path / "store")
    assert list(other.iterdir()) == [other / "thesis"]


def test_nor_of_those_that_are_named_like_the_stores_own(tmp_path):
    (other := tmp_path / "other").mkdir()
    for name in ("LOG", "000007.sst"):
        (other / name).write_text("precious")
    (tmp_path / "store").symlink_to(other)
    with pytest.raises(ConfigError, match="and no state"):
        load(tmp_path / "store")
    assert [path.read_text() for path in other.iterdir()] == ["precious"] * 2


def test_rebuilding_a_linked_store_leaves_what_lies_beside_it(tmp_path):
    save_something(store := tmp_path / "store")
    backup = move_and_link(store, tmp_path / "elsewhere") / "monday.fides"
    backup.write_text("precious")
    FolderApps(DiskKeyValue, store, logging.getLogger(__name__)).blank().close()
    app, notes = load(store)
    app.close()
    assert not notes and backup.exists()


def test_a_link_that_the_first_release_set_aside_is_no_mark(tmp_path):
    save_something(store := tmp_path / "store")
    (tmp_path / "store.discarded").symlink_to(tmp_path / "ssd")
    (tmp_path / "ssd").mkdir()
    app, notes = load(store)
    app.close()
    assert notes
    FolderApps(DiskKeyValue, store, logging.getLogger(__name__)).blank().close()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ssd", "store"]


@pytest.mark.parametrize(
    "part",
    [
        "data/store",
        *(
            pytest.param(part, marks=pytest.mark.long)
            for part in ("data", "data/log-0000000000-0000000001", "enclave", "cluster.toml")
        ),
    ],
)
def test_a_link_that_leads_nowhere_is_named_and_left(stopped, tmp_path, part):
    home = shutil.copytree(stopped / "replica-0", tmp_path / "replica-0")
    folders.remove([home / part] if (home / part).exists() else [])
    (home / part).symlink_to(tmp_path / "unmounted")
    assert f"{home / part} is a link to {tmp_path / 'unmounted'}" in error_of("start", home)
    assert (home / part).is_symlink() and not (tmp_path / "unmounted").exists()


@pytest.mark.long
def test_two_replicas_cannot_share_a_store(tmp_path):
    folder = found_small(tmp_path / "cluster", 2)
    (tmp_path / "shared").mkdir()
    for index in range(2):
        (data_of(folder, index) / "store").symlink_to(tmp_path / "shared")
    cluster = LocalCluster(folder)
    try:
        cluster.start(0)
        wait_for_output(cluster, 0, "(?s)store is empty.*serving at")
        assert "which is in use" in error_of("start", folder / "replica-1")
    finally:
        cluster.stop()


def test_settings_are_rewritten_through_a_link_and_other_files_are_not(tmp_path):
    (target := tmp_path / "target").write_text("old")
    (link := tmp_path / "link").symlink_to(target)
    files.rewrite_settings(link, "new")
    assert link.is_symlink() and target.read_text() == "new"
    files.replace_text(link, "from a shared folder")
    assert target.read_text() == "new"


def mount(*arguments):
    subprocess.run(["mount", *map(str, arguments)], check=True)


def run_on_mounts(root):
    """In a mount namespace of its own."""
    (folder := root / "solo").mkdir()
    mount("-t", "tmpfs", "tmpfs", folder)
    (folder / "lost+found").mkdir()
    data = data_of(found_small(folder, 1), 0)
    (data / "store").mkdir()
    mount("-t", "tmpfs", "tmpfs", data / "store")
    (data / "store" / "lost+found").mkdir()
    (first,), settings = data.glob("log-*"), data.parent / "cluster.toml"
    for file in (first, settings):
        mount("--bind", shutil.copy(file, root), file)
    with running(folder) as cluster, connect(folder) as db:
        with Churn(folder) as load:
            load.until(lambda: first.stat().st_size < 100, "the first segment to be pruned")
        before = settings.read_text()
        key = subprocess.check_output([*FIDES, "client", "key", root / "app.key"], text=True)
        public = next(word for word in key.split() if len(word) == 64)
        fides("client", "add", "app", public, "--role", "read", "--as", data.parent)
        db.put(b"in", b"the next epoch")
        assert settings.read_text() != before
        stop(cluster, 0)
        (data / "store" / "CURRENT").write_text("damage")
        cluster.start(0)
        load.check(folder)
    assert (data / "store" / "lost+found").is_dir()


@pytest.mark.long
def test_a_replica_runs_on_mounts(tmp_path):
    unshare = ["unshare", "--map-root-user", "--mount"]
    probe = [*unshare, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("this machine gives no mount namespace")
    source = f"import sys, pathlib, {__name__} as m; m.run_on_mounts(pathlib.Path(sys.argv[1]))"
    command = [*unshare, sys.executable, "-c", source, tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=3 * PATIENCE_S)
