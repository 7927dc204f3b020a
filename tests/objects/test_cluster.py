"""The test cluster behaves as a real one does, and its clients are the real types."""

import asyncio
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import fides_bft
from fides_bft import ApplicationError, ConfigError, Rejected, command, kv, limits, query
from fides_bft.kv.disk import DiskKeyValue
from fides_bft.testing import Cluster
from tests.objects.test_nondeterminism import Log
from tests.real.ledger import Unfinished


class Tally(fides_bft.Replicated):
    total: int = 0

    @command
    def add(self, amount: int) -> int:
        self.total += amount
        return self.total

    @query
    def facts(self) -> tuple[str, int, int]:
        return self.context.client, self.context.time_ms, self.context.position

    def helper(self):
        pass


def test_clients_have_names_and_roles_and_time_is_ours_to_move():
    with Cluster(Tally, clients={"eve": "read"}, time_ms=5000) as cluster:
        eve = cluster.connect("eve")
        assert eve.facts() == ("eve", 5000, 1)
        cluster.advance(1.5)
        assert cluster.connect().facts() == ("client", 6500, 2)
        with pytest.raises(Rejected, match="eve has the role read, and this needs write"):
            eve.add(1)
        with pytest.raises(ConfigError, match="only goes forward"):
            cluster.advance(-1)
        with pytest.raises(ConfigError, match="no client 'bob'"):
            cluster.connect("bob")


@pytest.mark.parametrize(
    ("app", "options", "reason"),
    [
        (Tally, {"clients": {"eve": "root"}}, "read, write or admin"),
        (Tally, {"clients": {"e v e": "read"}}, "maps names"),
        (Tally, {"time_ms": 1.5}, "milliseconds"),
        (Tally(), {}, "must be a class"),
        (dict, {}, "not a subclass"),
        (Unfinished, {}, "lacks restore, snapshot"),
    ],
)
def test_wrong_settings_are_refused(app, options, reason):
    with pytest.raises(ConfigError, match=reason):
        Cluster(app, **options)


def test_changes_before_an_exception_stand_and_its_traceback_is_logged(caplog):
    class Careless(Tally):
        @command
        def add_and_fail(self) -> None:
            self.total += 7
            raise KeyError("the cause")

    with Cluster(Careless) as cluster:
        with pytest.raises(ApplicationError, match="raised KeyError"):
            cluster.connect().add_and_fail()
        assert cluster.connect().add(1) == 8
    assert "KeyError: 'the cause'" in caplog.text


def test_a_client_has_no_state_and_no_helpers():
    with Cluster(Tally) as cluster:
        for client in cluster.connect(), cluster.connect_async():
            with pytest.raises(AttributeError, match="add a query"):
                _ = client.total
            with pytest.raises(AttributeError, match="no command or query `helper`"):
                client.helper()
            with pytest.raises(AttributeError):
                client.total = 1
        with pytest.raises(AttributeError, match=r"await client\.call\(Tally\.add, \.\.\.\)"):
            client.add(1)
        with pytest.raises(TypeError, match="not a command or query of Tally"):
            asyncio.run(client.call(Tally.helper))


def test_threads_and_tasks_share_it():
    async def add_at_once(cluster):
        async with cluster.connect_async() as tally:
            return await asyncio.gather(*(tally.call(Tally.add, amount=1) for _ in range(10)))

    with Cluster(Tally) as cluster, ThreadPoolExecutor(4) as pool:
        totals = [*pool.map(cluster.connect().add, [1] * 20), *asyncio.run(add_at_once(cluster))]
    assert sorted(totals) == list(range(1, 31))


def test_limits_and_closing_are_as_in_production(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Cluster(Log) as cluster:
        client = cluster.connect()
        assert isinstance(client, fides_bft.Client)
        with pytest.raises(Rejected, match="split this one"):
            client.submit_many([bytes(limits.REQUEST_BYTES // 2)] * 2)
        assert client.submit_many([]) == []
        assert not client.wait_for_write(1, 0)
        assert client.submit(b"a") == b"1"
        assert client.wait_for_write(1, 0)
        with cluster.connect() as brief:
            pass
        with pytest.raises(Rejected, match="client is closed"):
            brief.submit(b"a")
    with pytest.raises(Rejected, match="cluster is closed"):
        client.submit(b"a")
    assert not list(tmp_path.iterdir())


def test_the_key_value_store_with_both_kinds_of_watch():
    async def follow(db):
        async with db.watch("a") as watch:
            return (await asyncio.gather(anext(watch), db.put("ab", "2")))[0]

    with Cluster("kv") as cluster, ThreadPoolExecutor(1) as pool:
        db, other = cluster.connect(), cluster.connect_async()
        assert isinstance(db, kv.Client) and isinstance(other, kv.AsyncClient)
        waiting = pool.submit(next, db.watch("a"))
        assert db.transact(expect={"a": None}, put={"a": "1", "b": "x"})
        assert waiting.result().value == b"1"
        assert asyncio.run(follow(other)).key == b"ab"
        with pytest.raises(Rejected):
            db.incr("b")
        assert db.delete("b") and list(db.scan()) == [(b"a", b"1"), (b"ab", b"2")]


def test_the_store_on_disk_passes_as_a_durable_state_machine():
    with Cluster(DiskKeyValue) as cluster:
        client = cluster.connect()
        client.submit(kv.calls.put("a", "1"))
        assert kv.calls.to_values(client.query(kv.calls.get_many(["a"]))) == [b"1"]
