"""Every method of both key-value clients, on both stores."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import fides_bft
from fides_bft import Rejected, kv, limits
from fides_bft.base import crypto
from tests.real.support import PATIENCE_S, found, running, wait_until_level


@pytest.fixture(scope="module", params=["disk", "memory"])
def folder(request, tmp_path_factory):
    roles = "--client", "reader:read", "--client", "writer:write"
    folder = found(tmp_path_factory.mktemp("kv"), "--store", request.param, *roles)
    with running(folder):
        yield folder
        wait_until_level(folder)


class Awaited:
    """An `AsyncClient` behind blocking calls, so that one test serves both clients."""

    def __init__(self, folder, **options):
        self._client = kv.AsyncClient(folder, **options)
        self._runner = asyncio.Runner()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        with self._runner:
            self.close()

    def __getattr__(self, name):
        return lambda *arguments: self._runner.run(getattr(self._client, name)(*arguments))

    def scan(self, *arguments):
        async def collect():
            return [pair async for pair in self._client.scan(*arguments)]

        return self._runner.run(collect())


@pytest.fixture(params=[kv.Client, Awaited], ids=["blocking", "asyncio"])
def connect(request, folder):
    return lambda **options: request.param(folder, timeout=PATIENCE_S, **options)


@pytest.fixture
def db(connect):
    with connect() as db:
        yield db


@pytest.fixture
def k(request):
    """A key, and a prefix, that no other test uses."""
    return request.node.name.encode() + b"/"


def test_a_key_is_put_replaced_and_deleted(db, k):
    assert db.get(k) is None
    db.put(k, b"one")
    assert db.get(k) == b"one"
    db.put(k, b"two")
    assert db.get(k) == b"two"
    assert db.delete(k) is True
    assert db.get(k) is None
    assert db.delete(k) is False


def test_text_is_utf8_and_comes_back_as_bytes(db, k):
    key = k.decode() + "clé"
    db.put(key, "値")
    assert db.get(key.encode()) == "値".encode()
    assert list(db.scan(k.decode())) == [(key.encode(), "値".encode())]
    assert db.cas(key, "値", bytearray(b"new"))
    assert db.get(memoryview(key.encode())) == b"new"


def test_keys_and_values_may_be_empty_or_binary(db, k):
    every_byte = bytes(range(256))
    db.put(b"", b"")
    db.put(k + every_byte, every_byte)
    assert db.get_many([b"", k + every_byte]) == [b"", every_byte]
    assert next(iter(db.scan())) == (b"", b"")
    assert not db.cas(b"", None, b"empty is not missing")
    assert db.delete(b"") is True


def test_get_many_answers_in_the_order_asked(db, k):
    db.put_many([(k + b"a", b"1"), (k + b"b", b"2")])
    assert db.get_many(k + name for name in (b"b", b"x", b"a", b"b")) == [b"2", None, b"1", b"2"]
    assert db.get_many([]) == []


def test_put_many_takes_any_pairs_and_the_last_of_a_key_wins(db, k):
    db.put_many({k + b"a": b"1"})
    db.put_many(iter([(k + b"b", b"old"), (k.decode() + "b", "older"), (k + b"b", b"2")]))
    db.put_many([])
    assert list(db.scan(k)) == [(k + b"a", b"1"), (k + b"b", b"2")]


def test_put_many_writes_nothing_if_one_pair_is_refused(db, k):
    with pytest.raises(Rejected):
        db.put_many([(k + b"a", b"1"), (k + b"b", bytes(limits.VALUE_BYTES + 1))])
    assert list(db.scan(k)) == []


def test_cas_writes_only_over_what_it_expects(db, k):
    assert db.cas(k, b"1", b"2") is False
    assert db.cas(k, None, b"1") is True
    assert db.cas(k, None, b"2") is False
    assert db.cas(k, b"0", b"2") is False
    assert db.get(k) == b"1"
    assert db.cas(k, b"1", None) is True
    assert db.get(k) is None


def test_incr_counts_from_zero_in_decimal(db, k):
    assert [db.incr(k), db.incr(k, 41), db.incr(k, -50)] == [1, 42, -8]
    assert db.get(k) == b"-8"


def test_incr_refuses_text_and_overflow_and_changes_nothing(db, k):
    pairs = [(k + b"most", b"%d" % (2**63 - 1)), (k + b"text", b"1.5")]
    db.put_many(pairs)
    with pytest.raises(Rejected, match="not an integer"):
        db.incr(k + b"text")
    with pytest.raises(Rejected, match="64-bit"):
        db.incr(k + b"most")
    with pytest.raises(Rejected, match="64-bit"):
        db.incr(k + b"new", 2**63)
    assert list(db.scan(k)) == pairs


def test_a_scan_keeps_to_its_prefix(db, k):
    names = [b"a\xfe", b"a\xff", b"a\xff\x00", b"a\xff\xff", b"b"]
    db.put_many((k + name, b"") for name in reversed(names))
    assert [key for key, _ in db.scan(k + b"a\xff")] == [k + name for name in names[1:4]]


@pytest.mark.parametrize(
    ("count", "value_bytes"), [(2 * limits.SCAN_PAGE_KEYS + 1, 1), (7, limits.SCAN_PAGE_BYTES // 2)]
)
def test_a_scan_of_several_pages_gives_each_pair_once_in_order(db, k, count, value_bytes):
    pairs = [(k + b"%d" % number, bytes(value_bytes)) for number in range(count)]
    db.put_many(pairs)
    assert list(db.scan(k)) == sorted(pairs)


def test_the_largest_key_and_value_fit(db, k):
    key, value = k.ljust(limits.KEY_BYTES), random.Random(0).randbytes(limits.VALUE_BYTES)
    db.put(key, value)
    assert db.get(key) == value
    assert db.cas(key, value, value[::-1])
    assert list(db.scan(key)) == [(key, value[::-1])]


def test_one_byte_more_is_refused_with_the_limits_name(db, k):
    key, value = bytes(limits.KEY_BYTES + 1), bytes(limits.VALUE_BYTES + 1)
    for call in (db.get, db.delete, db.incr, lambda key: list(db.scan(key))):
        with pytest.raises(Rejected, match=f"key .* limit of {limits.KEY_BYTES}"):
            call(key)
    with pytest.raises(Rejected, match=f"key .* limit of {limits.KEY_BYTES}"):
        db.put("é" * (limits.KEY_BYTES // 2 + 1), b"")
    for call in (db.put, lambda key, value: db.cas(key, None, value)):
        with pytest.raises(Rejected, match=f"value .* limit of {limits.VALUE_BYTES}"):
            call(k, value)
    with pytest.raises(Rejected, match=f"request is limited to {limits.REQUEST_BYTES}"):
        db.put_many((k + b"%d" % number, value[1:]) for number in range(4))
    db.put(k, value[1:])
    with pytest.raises(Rejected, match=f"limit of {limits.RESULT_BYTES} bytes for one result"):
        db.get_many([k] * 4)


def test_replicas_enforce_the_limits_on_a_client_that_does_not(folder, k):
    command = kv.commands.encode(kv.commands.Put({k: bytes(limits.VALUE_BYTES + 1)}))
    with fides_bft.Client(folder, timeout=PATIENCE_S) as client:
        for wrong in (command, b"", b"\xc1"):
            with pytest.raises(Rejected, match=f"value over {limits.VALUE_BYTES}"):
                client.submit(wrong)


def test_arguments_of_the_wrong_type_are_refused(db, k):
    for call, *arguments in [
        (db.put, k, 5),
        (db.get, None),
        (db.get_many, "ab"),
        (db.incr, k, 1.5),
        (db.put_many, [(k, 5)]),
        (db.put_many, ("k1", "v1")),
    ]:
        with pytest.raises(TypeError):
            call(*arguments)


def test_a_reader_reads_and_cannot_write(connect, folder, k):
    with connect(key=folder / "writer.key") as writer, connect(key=folder / "reader.key") as reader:
        assert writer.incr(k) == 1
        for call, *arguments in [
            (reader.put, k, b"2"),
            (reader.put_many, {k: b"2"}),
            (reader.delete, k),
            (reader.cas, k, b"1", b"2"),
            (reader.incr, k),
        ]:
            with pytest.raises(Rejected, match="reader has the role read, and this needs write"):
                call(*arguments)
        assert reader.get(k) == writer.get(k) == b"1"
        assert list(reader.scan(k)) == [(k, b"1")]


def test_a_closed_client_rejects_calls_and_may_be_closed_again(db, k):
    db.put(k, b"")
    db.close()
    db.close()
    with pytest.raises(Rejected, match="closed"):
        db.get(k)


def test_threads_that_share_a_client_each_get_their_own_results(folder, k):
    with kv.Client(folder, timeout=PATIENCE_S) as db, ThreadPoolExecutor(16) as pool:

        def work(number):
            db.put(k + b"%d" % number, b"%d" % number)
            assert db.get(k + b"%d" % number) == b"%d" % number
            return db.incr(k)

        assert sorted(pool.map(work, range(200))) == list(range(1, 201))


def test_one_of_many_clients_wins_a_cas(folder, k):
    def claim(number):
        with kv.Client(folder, timeout=PATIENCE_S) as db:
            return db.cas(k, None, b"%d" % number), db.get(k)

    with ThreadPoolExecutor(8) as pool:
        won, seen = zip(*pool.map(claim, range(8)), strict=True)
    assert won.count(True) == 1
    assert set(seen) == {b"%d" % won.index(True)}


def test_concurrent_calls_share_signatures_and_fail_alone(folder, k, monkeypatch):
    signed, sign = [], crypto.Signer.sign
    monkeypatch.setattr(crypto.Signer, "sign", lambda *call: signed.append(1) or sign(*call))

    async def main():
        async with kv.AsyncClient(folder, timeout=PATIENCE_S) as db:
            await db.put(k + b"text", b"text")
            keys = [k] * 1000 + [k + b"text"] + [k] * 1000
            return await asyncio.gather(*map(db.incr, keys), return_exceptions=True)

    results = asyncio.run(main())
    assert isinstance(results.pop(1000), Rejected)
    assert sorted(results) == list(range(1, 2001))
    assert 0 < len(signed) < 50


def test_concurrent_gets_of_more_than_a_reply_holds_all_arrive(folder, k):
    values = {k + b"%d" % n: random.Random(n).randbytes(limits.VALUE_BYTES) for n in range(5)}
    keys = list(values) * 16

    async def main():
        async with kv.AsyncClient(folder, timeout=PATIENCE_S) as db:
            await asyncio.gather(*map(db.put, values, values.values()))
            return await asyncio.gather(*map(db.get, keys))

    assert asyncio.run(main()) == [values[key] for key in keys]
