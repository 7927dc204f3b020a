"""What the disk store does to stay fast and small."""

import os
import threading
from contextlib import suppress

import pytest

from fides_bft import Context, limits
from fides_bft.kv import calls
from fides_bft.kv.disk import DiskKeyValue
from tests.real.support import wait_for

CONTEXT = Context(1, "client", 0)


def test_a_reopened_store_keeps_its_bloom_filter_and_its_cache(tmp_path):
    lives = []
    for life in range(3):
        store = DiskKeyValue()
        store.open(tmp_path)
        store.apply(calls.put(b"%d" % life, b""), CONTEXT)
        store.save({b"note": b""})
        store.close()
        options = max(tmp_path.glob("OPTIONS-*")).read_text()
        log = (tmp_path / "LOG").read_text()
        lives.append(("filter_policy=bloomfilter" in options, f"capacity : {64 << 20}" in log))
    assert lives == [(True, True)] * 3


def reopened(store, folder):
    store.save({b"note": b""})
    store.close()
    store = DiskKeyValue()
    assert store.open(folder)
    return store


def filled(folder, keys, value_bytes):
    store = DiskKeyValue()
    store.open(folder)
    store.put({key: os.urandom(value_bytes) for key in keys})
    return reopened(store, folder)


def table_bytes(folder):
    total = 0
    for path in folder.glob("*.sst"):
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


@pytest.mark.parametrize("how", ["deleted", "overwritten"])
def test_a_snapshot_leads_to_dead_values_giving_their_space_back(tmp_path, how):
    keys = [b"%d" % n for n in range(24)]
    store = filled(tmp_path, keys, limits.MIB)
    for key in keys[1:]:
        store.delete(key) if how == "deleted" else store.put({key: b""})
    store.save({})
    assert table_bytes(tmp_path) > 24 * limits.MIB
    snapshot = list(store.freeze())
    wait_for(lambda: table_bytes(tmp_path) < 2 * limits.MIB, "the files to shrink")
    store = reopened(store, tmp_path)
    assert list(store.freeze()) == snapshot
    store.close()


def test_many_tombstones_go_without_a_snapshot(tmp_path):
    keys = [b"%d" % n for n in range(2 * limits.TOMBSTONES)]
    store = filled(tmp_path, keys, 0)
    for key in keys:
        store.delete(key)
    store.save({})
    wait_for(lambda: table_bytes(tmp_path) < 4 * limits.KIB, "the tombstones to go")
    store.close()


def test_a_store_that_is_all_live_is_left_alone(tmp_path):
    store = filled(tmp_path, [b"%d" % n for n in range(24)], limits.MIB)
    threads = set(threading.enumerate())
    list(store.freeze())
    assert set(threading.enumerate()) <= threads
    store.close()


def test_closing_amid_a_compaction_keeps_the_last_save_and_frees_the_folder(tmp_path):
    keys = [b"%d" % n for n in range(3 * limits.TOMBSTONES)]
    store = filled(tmp_path, keys, limits.KIB)
    for key in keys[::2]:
        store.delete(key)
    store.save({})
    store.put({b"last": b"save"})
    store = reopened(store, tmp_path)
    assert {key for key, _ in store.pairs_from(b"")} == {b"last", *keys[1::2]}
    store.close()
