"""The blocking clients under gevent's monkey patch."""

import pytest

from tests.real.programs import output_of
from tests.real.support import ROOT, found, running

PATCH = """
    import gevent, gevent.monkey
    gevent.monkey.patch_all()
"""
IMPORT = """
    from fides_bft import Client, kv, limits
"""
MAKE = """
    db = kv.Client(FOLDER, timeout=PATIENCE_S)
"""
USE = """
    db.get("k")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with running(found(tmp_path_factory.mktemp("gevent"), replicas=1)) as cluster:
        yield cluster.folder


@pytest.mark.parametrize("place", range(4), ids=["first", "imported", "made", "used"])
def test_greenlets_share_a_client_whenever_the_patch_came(folder, place):
    steps = [IMPORT, MAKE, USE]
    steps.insert(place, PATCH)
    program = f"""
        events = []

        def count():
            events.append("began")
            events.append(db.incr("shared/{place}"))

        watch = db.watch("shared/{place}")
        watcher = gevent.spawn(lambda: [int(next(watch).value) for _ in range(200)])
        gevent.joinall([gevent.spawn(count) for _ in range(200)], raise_error=True)
        print(events[:200] == ["began"] * 200)
        print(sorted(events[200:]) == watcher.get() == list(range(1, 201)))
    """
    assert output_of(folder, *steps, program) == ["True", "True"]


def test_a_call_ends_at_its_deadline_or_when_its_client_is_closed(stopped):
    program = """
        print(error_of(kv.Client(FOLDER, timeout=0.3).get, "k"))
        call = gevent.spawn(error_of, db.get, "k")
        gevent.sleep(0)
        db.close()
        print(call.get())
        gevent.spawn(kv.Client(FOLDER, timeout=10 * PATIENCE_S).get, "k")  # Python still exits.
        gevent.sleep(0)
    """
    late, closed = output_of(stopped, PATCH, IMPORT, MAKE, program)
    assert late.startswith("OutcomeUnknown: ")
    assert closed == "Rejected: the client was closed before it sent this call"


def test_an_interrupted_call_is_not_sent_later_and_harms_no_other(folder):
    program = """
        from fides_bft.client.connection import Connection
        gate = gevent.monkey.get_original("_thread", "allocate_lock")()

        def submit_past_the_gate(*arguments, submit=Connection.submit):
            with gate:
                submit(*arguments)

        Connection.submit = submit_past_the_gate
        with gate:
            killed, kept = (gevent.spawn(db.incr, "interrupted", amount) for amount in (10, 1))
            with gevent.Timeout(0.01, False):
                print(db.incr("interrupted", 100))
            killed.kill()
        print(kept.get(), db.incr("interrupted"))
    """
    assert output_of(folder, PATCH, IMPORT, MAKE, program) == ["1 2"]


def test_an_interrupted_wait_no_longer_counts_as_a_watch(folder):
    program = """
        limits.WATCHES = 1
        with Client(FOLDER, timeout=PATIENCE_S) as client:
            for _ in range(3):
                with gevent.Timeout(0.01, False):
                    client.wait_for_write(2**60)
                error_of(client.query, b"")
    """
    assert output_of(folder, PATCH, IMPORT, program) == []


def test_a_call_that_a_fork_copies_is_applied_once_and_fails_in_the_child(folder):
    program = """
        from fides_bft.client.connection import Connection
        held, submit = [], Connection.submit
        Connection.submit = lambda *arguments: held.append(arguments)
        call = gevent.spawn(error_of, db.incr, "copied")
        while not held:
            gevent.sleep(0.001)
        Connection.submit = submit
        in_child(lambda: print(call.get(), db.incr("copied"), sep="\\n"))
        held[0][0].loop.call_soon_threadsafe(submit, *held[0])
        print(call.get(), db.incr("copied"))
    """
    assert output_of(folder, PATCH, IMPORT, MAKE, program) == [
        "OutcomeUnknown: the process forked with this call under way: the parent gets its result",
        "1",
        "None 3",
    ]


@pytest.mark.long
def test_a_proxy_serves_greenlets_and_a_forked_child(tmp_path, monkeypatch):
    program = """
        from tests.released.stock import Stock
        with Stock.connect(FOLDER, timeout=PATIENCE_S) as stock:
            gevent.joinall([gevent.spawn(stock.receive, str(n), n) for n in range(20)])
            in_child(lambda: stock.receive("pears", 1))
            print(len(stock.everything()))
    """
    monkeypatch.chdir(ROOT)
    with running(found(tmp_path, "--app", "tests.released.stock:Stock", replicas=1)):
        assert output_of(tmp_path, PATCH, program) == ["21"]
