"""Both key-value stores against a dict and a list of changes, on real files."""

import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from fides_bft import Context, DurableStateMachine, Rejected, limits
from fides_bft.kv import calls, numbers
from fides_bft.kv.commands import Get, Put, Transaction, encode
from fides_bft.kv.disk import DiskKeyValue
from fides_bft.kv.memory import MemoryKeyValue

CONTEXT = Context(1, "client", 0)
HISTORY_BYTES = 300

# Few, so that they meet. They include the bytes with which the disk store marks its own keys.
keys = st.lists(st.sampled_from(b"\x00\x01\xff"), max_size=2).map(bytes)
values = st.sampled_from([b"", b"7", b"-1", b"07", b"text"])


def scan(store, prefix=b""):
    page, pairs = None, []
    while page is None or page.more:
        page = calls.to_page(store.query(calls.scan(prefix, page), CONTEXT))
        pairs += page.pairs
    return pairs


class Model(RuleBasedStateMachine):
    kind = None

    def __init__(self):
        super().__init__()
        self.durable = issubclass(self.kind, DurableStateMachine)
        self.folder = tempfile.TemporaryDirectory()
        # Small pages and chunks, so that a few keys fill several.
        self.patches = [
            mock.patch.object(limits, "SCAN_PAGE_KEYS", 2),
            mock.patch.object(limits, "STORE_CHUNK_PAIRS", 2),
            mock.patch.object(limits, "SCAN_PAGE_BYTES", 50),
            mock.patch.object(limits, "HISTORY_SEGMENT_BYTES", 40),
            mock.patch.object(limits, "HISTORY_SEARCH_BYTES", 60),
            mock.patch.object(limits, "HISTORY_BYTES", HISTORY_BYTES),
        ]
        for patch in self.patches:
            patch.start()
        self.pairs, self.saved, self.notes, self.frozen = {}, None, {}, None
        self.changes = []
        self.store, self.path = self.blank()

    def blank(self):
        store, path = self.kind(), Path(tempfile.mkdtemp(dir=self.folder.name))
        if self.durable:
            assert store.open(path) == {}
        return store, path

    def close(self):
        self.frozen = None
        if self.durable:
            self.store.close()

    def teardown(self):
        for patch in self.patches:
            patch.stop()
        self.close()
        self.folder.cleanup()

    def apply(self, command):
        return self.store.apply(command, CONTEXT)

    def write(self, changes):
        self.changes += changes.items()
        self.pairs = {k: v for k, v in (self.pairs | changes).items() if v is not None}

    @initialize(pairs=st.dictionaries(keys, values, min_size=5))
    def start_with_pairs_saved_and_sorted(self, pairs):
        self.put_many(pairs)
        self.scan(b"")
        if self.durable:
            self.save({}, flush=False)

    @rule(pairs=st.lists(st.tuples(keys, values), max_size=5))
    def put_many(self, pairs):
        self.apply(calls.put_many(pairs))
        self.write(dict(pairs))

    @rule(key=keys)
    def delete(self, key):
        assert calls.to_bool(self.apply(calls.delete(key))) == (key in self.pairs)
        self.write({key: None} if key in self.pairs else {})

    @rule(key=keys, expected=st.none() | values, new=st.none() | values)
    def cas(self, key, expected, new):
        matches = self.pairs.get(key) == expected
        assert calls.to_bool(self.apply(calls.cas(key, expected, new))) == matches
        if matches and (expected, new) != (None, None):
            self.write({key: new})

    @rule(key=keys, amount=st.integers(-9, 9))
    def incr(self, key, amount):
        current = self.pairs.get(key, b"0")
        if current in (b"", b"07", b"text"):
            with pytest.raises(Rejected):
                self.apply(calls.incr(key, amount))
        else:
            assert calls.to_int(self.apply(calls.incr(key, amount))) == int(current) + amount
            self.write({key: b"%d" % (int(current) + amount)})

    @rule(
        expect=st.dictionaries(keys, st.none() | st.booleans() | values, max_size=2),
        written=st.lists(keys, min_size=3, max_size=3, unique=True),
        value=values,
    )
    def transact(self, expect, written, value):
        put, deleted, counted = written
        command = calls.transact(expect, {put: value}, [deleted], {counted: 1})
        current = self.pairs.get(counted, b"0")
        if not all(
            key in self.pairs if wanted is True else self.pairs.get(key) == wanted
            for key, wanted in ((k, None if w is False else w) for k, w in expect.items())
        ):
            assert not calls.to_success(self.apply(command))
        elif current in (b"", b"07", b"text"):
            with pytest.raises(Rejected):
                self.apply(command)
        else:
            assert calls.to_success(self.apply(command))
            gone = {deleted: None} if deleted in self.pairs else {}
            self.write({put: value} | gone | {counted: b"%d" % (int(current) + 1)})

    @rule(prefix=st.just(b"") | keys, back=st.integers(0, 30))
    def follow(self, prefix, back):
        def ask(after):
            return calls.to_changes(self.store.query(calls.follow(prefix, after), CONTEXT))

        now = ask(None)
        assert now.through == now.latest == len(self.changes)
        assert now.earliest <= max(0, now.latest - 5)
        assert sum(map(len, self.store.history.segments().values())) < 2 * HISTORY_BYTES
        through = start = max(now.earliest, now.latest - back)
        found = []
        while through < now.latest:
            answer = ask(through)
            assert answer.through > through
            found += [(each.position, each.key, each.value) for each in answer.changes]
            through = answer.through
        later = enumerate(self.changes[start:], start + 1)
        assert found == [(n, key, value) for n, (key, value) in later if key.startswith(prefix)]

    # A rule and no invariant, since the memory store sorts lazily, when it is scanned.
    @rule(prefix=st.just(b"") | keys)
    def scan(self, prefix):
        expected = sorted(pair for pair in self.pairs.items() if pair[0].startswith(prefix))
        assert scan(self.store, prefix) == expected

    @invariant()
    def every_key_has_its_value(self):
        asked = [
            b"",
            *(bytes([a, b])[:n] for a in b"\0\1\xff" for b in b"\0\1\xff" for n in (1, 2)),
        ]
        found = calls.to_values(self.store.query(calls.get_many(asked), CONTEXT))
        assert found == list(map(self.pairs.get, asked))

    @precondition(lambda self: self.durable)
    @invariant()
    def a_scan_merges_what_is_saved_with_what_is_not(self):
        self.scan(b"")

    @precondition(lambda self: self.durable)
    @rule(notes=st.dictionaries(keys, st.none() | values, max_size=2), flush=st.booleans())
    def save(self, notes, flush):
        self.store.save(notes)
        if flush:
            self.store.flush()
        self.saved = dict(self.pairs), list(self.changes), self.store.history.segments()
        self.notes = {key: note for key, note in (self.notes | notes).items() if note is not None}

    @precondition(lambda self: self.durable)
    @rule()
    def reopening_goes_back_to_the_last_save(self):
        self.close()
        self.store = self.kind()
        assert self.store.open(self.path) == self.notes
        self.pairs, self.changes = dict(self.saved[0]), list(self.saved[1])
        assert self.store.history.segments() == self.saved[2]

    @precondition(lambda self: self.frozen is None)
    @rule(read_early=st.integers(0, 1))
    def freeze(self, read_early):
        at_once, lazy = list(self.store.snapshot()), iter(self.store.freeze())
        early = [next(lazy) for _ in at_once[:read_early]]
        self.frozen = dict(self.pairs), list(self.changes), at_once, early, lazy

    @precondition(lambda self: self.frozen)
    @rule()
    def restoring_goes_back_to_the_freeze(self):
        self.pairs, self.changes, at_once, early, lazy = self.frozen
        assert [*early, *lazy] == at_once
        self.close()
        self.store, self.path = self.blank()
        self.store.restore(iter(at_once))
        assert list(self.store.snapshot()) == at_once
        self.notes = {}
        if self.durable:
            self.save({}, flush=False)


class Disk(Model):
    kind = DiskKeyValue


class Memory(Model):
    kind = MemoryKeyValue


TestTheDiskStoreIsADict, TestTheMemoryStoreIsADict = Disk.TestCase, Memory.TestCase
TestTheDiskStoreIsADict.settings = TestTheMemoryStoreIsADict.settings = settings(
    derandomize=True,
    database=None,
    deadline=None,
    report_multiple_bugs=False,
    max_examples=40,
    stateful_step_count=40,
    suppress_health_check=[HealthCheck.too_slow],
)


def test_a_damaged_disk_store_raises_oserror_and_never_gives_a_short_answer(tmp_path):
    store = DiskKeyValue()
    store.open(tmp_path)
    store.apply(calls.put_many((b"%05d" % n, bytes(100)) for n in range(5000)), CONTEXT)
    store.save({b"note": b""})
    store.close()
    (table,) = tmp_path.glob("*.sst")
    with table.open("r+b") as file:
        file.seek(table.stat().st_size // 4)  # The second half is the history.
        file.write(b"damage")

    store = DiskKeyValue()
    store.open(tmp_path)
    with pytest.raises(OSError, match="Delete that folder"):
        scan(store)
    with pytest.raises(OSError, match="Delete that folder"):
        store.query(calls.get_many(b"%05d" % n for n in range(5000)), CONTEXT)
    with pytest.raises(OSError, match="Delete that folder") as raised:
        list(store.freeze())
    store.close()
    store = DiskKeyValue()
    assert store.open(tmp_path) and raised.traceback, "an error that is kept holds no lock"
    store.close()


@pytest.mark.parametrize(("writes", "keys", "size"), [(3000, 1, 1), (1, 3000, 1), (1, 1, 800_000)])
def test_one_client_s_watches_get_only_so_much_of_a_commit(monkeypatch, writes, keys, size):
    monkeypatch.setattr(limits, "HISTORY_COMMIT_STEPS", 3000)
    store = MemoryKeyValue()
    for _ in range(writes):
        store.apply(calls.put_many((b"%d" % n, b"z" * size) for n in range(keys)), CONTEXT)

    def through(commit, client):
        answer = store.query(calls.follow("z", 0), Context(commit, client, 0))
        return calls.to_changes(answer).through

    assert [through(2, "greedy"), through(2, "greedy")] == [writes * keys, 0]
    assert through(2, "other") == through(3, "greedy") == writes * keys


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_transaction_whose_results_are_too_large_writes_nothing(goes_on):
    store = MemoryKeyValue()
    steps = [Put({b"k": bytes(limits.VALUE_BYTES)}), Get([b"k"] * 4)]
    with pytest.raises(Rejected, match="over the limit"):
        store.apply(encode(Transaction({}, steps, goes_on)), CONTEXT)
    assert list(store.snapshot()) == []


@pytest.mark.parametrize(
    "command", [calls.put("k", "v"), calls.incr("k", 1), calls.transact({}, {}, ["k"], {})]
)
def test_a_query_cannot_write(command):
    store = MemoryKeyValue()
    with pytest.raises(Rejected, match="cannot write"):
        store.query(command, CONTEXT)
    assert list(store.snapshot()) == []


def test_fractions_add_exactly_and_every_result_can_be_added_to():
    assert numbers.add_fraction(b"1000.1", b"0.1") == b"1000.2"
    largest = b"-" + b"9" * 50 + b"." + b"9" * 17
    assert numbers.add_fraction(largest, b"0") == largest
    with pytest.raises(Rejected, match="over 50 digits"):
        numbers.add_fraction(largest, b"-1e-17")
