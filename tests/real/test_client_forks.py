"""A client that is made, or used, before a fork."""

import pytest

from tests.real.programs import output_of
from tests.real.support import found, running

CLIENT = """
    import asyncio, threading
    from fides_bft import kv
    db = kv.Client(FOLDER, timeout=PATIENCE_S)
"""

LINKS = """
    from fides_bft.client import links
    from tests.real.support import wait_for

    seen = []  # Of each link that has come up in this process or an ancestor.

    def note(self, member, link, position, up=links.Links._up):
        up(self, member, link, position)
        seen.append((self.session, os.fstat(link.transport.get_extra_info("socket").fileno())))

    links.Links._up = note

    def sockets_held():
        paths = [f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd")]
        held = [os.stat(path) for path in paths if os.path.exists(path)]
        return sum(any(os.path.samestat(socket, each) for each in held) for _, socket in seen)

    def sessions():
        return len({session for session, _ in seen})
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with running(found(tmp_path_factory.mktemp("forks"))) as cluster:
        yield cluster.folder


def test_an_unused_client_works_in_the_child_and_a_closed_one_stays_closed(folder):
    program = """
        in_child(lambda: print(db.incr("unused")))
        print(db.incr("unused"))
        db.close()
        in_child(lambda: print(error_of(db.incr, "unused")))
    """
    assert output_of(folder, CLIENT, program) == ["1", "2", "Rejected: the client is closed"]


def test_a_child_has_its_own_session_and_sockets_and_leaves_the_parents_alone(folder):
    program = """
        def use():
            print(sockets_held(), db.incr("used"), sessions())
            in_child(lambda: print(db.incr("used"), sessions()))

        db.incr("used")
        wait_for(lambda: len(seen) == 3, "every link")
        for child in (use, db.close, lambda: None):
            in_child(child)
        print(sockets_held(), db.incr("used"), sessions(), len(seen))
    """
    assert output_of(folder, CLIENT, LINKS, program) == ["0 2 2", "3 3", "3 4 1 3"]


def test_forks_beside_threads_in_calls_lose_and_double_nothing(folder):
    program = """
        import multiprocessing
        done, results = threading.Event(), []

        def count():
            while not done.is_set():
                results.append(db.incr("beside"))

        def count_once(_):
            return db.incr("beside")

        threads = [threading.Thread(target=count) for _ in range(4)]
        for thread in threads:
            thread.start()
        with multiprocessing.get_context("fork").Pool(3, maxtasksperchild=1) as pool:
            results.extend(pool.map(count_once, range(12), chunksize=1))
        done.set()
        for thread in threads:
            thread.join()
        print(sorted(results) == list(range(1, db.incr("beside"))))
    """
    assert output_of(folder, CLIENT, program) == ["True"]


def test_a_fork_waits_until_the_clients_thread_holds_no_lock(folder):
    program = """
        from fides_bft import limits
        from fides_bft.client.connection import Connection
        limits.FORK_PAUSE_S = PATIENCE_S
        lock, is_inside, is_forking = threading.Lock(), threading.Event(), threading.Event()

        def submit_under_a_lock(*arguments, submit=Connection.submit):
            with lock:
                is_inside.set()
                is_forking.wait()
                submit(*arguments)

        Connection.submit = submit_under_a_lock
        os.register_at_fork(before=is_forking.set)
        threading.Thread(target=db.get, args=["k"]).start()
        is_inside.wait()
        in_child(lambda: print(lock.locked()))
    """
    assert output_of(folder, CLIENT, program) == ["False"]


def test_a_watch_goes_on_in_both_processes(folder):
    program = """
        watch = db.watch("watched/")
        db.put("watched/a", "")
        print(next(watch).key)

        def child():
            threading.Thread(target=db.put, args=["watched/b", ""]).start()
            print(next(watch).key)

        in_child(child)
        print(next(watch).key)
    """
    assert output_of(folder, CLIENT, program) == ["b'watched/a'", *["b'watched/b'"] * 2]


@pytest.mark.parametrize("library", ["asyncio", "uvloop"])
def test_an_async_client_works_in_the_child_on_a_new_loop(folder, library):
    program = f"""
        import {library}
        db = kv.AsyncClient(FOLDER, timeout=PATIENCE_S)

        async def use():
            async with db:
                print(sockets_held(), await db.incr("{library}"), sessions())

        async def connect():
            await db.incr("{library}")
            while len(seen) < 3:
                await db.get("k")

        def child():
            asyncio.run(use())
            os._exit(0)

        with asyncio.Runner(loop_factory={library}.new_event_loop) as runner:
            runner.run(connect())
            in_child(child)
            runner.run(use())
        print(len(seen))
    """
    assert output_of(folder, CLIENT, LINKS, program) == ["0 2 2", "3 3 1", "3"]


def test_an_async_client_refuses_the_parents_loop_in_the_child(folder):
    program = """
        db = kv.AsyncClient(FOLDER, timeout=PATIENCE_S)

        def child():
            print(error_of(runner.run, db.get("missing")))
            os._exit(0)

        async def connect():
            while len(seen) < 3:
                await db.get("missing")

        with asyncio.Runner() as runner:
            runner.run(connect())
            in_child(child)
            print(runner.run(db.get("missing")), len(seen))
    """
    refusal, parent = output_of(folder, CLIENT, LINKS, program)
    assert refusal.startswith("Rejected: this event loop was made before a fork")
    assert parent == "None 3"
