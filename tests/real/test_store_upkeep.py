"""What the disk store does to stay fast and small."""

from fides_bft import Context
from fides_bft.kv import calls
from fides_bft.kv.disk import DiskKeyValue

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
