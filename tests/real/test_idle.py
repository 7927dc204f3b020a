from fides_bft import kv
from fides_bft.wire.messages import Ping, Position
from tests.real.support import PATIENCE_S, status, wait_for, wait_until_level
from tests.real.wire import Wire


def test_an_idle_cluster_makes_no_rounds_and_writes_nothing(launch):
    folder = launch().folder

    def traces():
        stats = {path: path.stat() for path in folder.rglob("*")}
        files = {path: (stat.st_size, stat.st_mtime_ns) for path, stat in stats.items()}
        return files, [row["round"] for row in status(folder)["replicas"]]

    def still_for_three_heartbeats():
        before = traces()
        with Wire(folder).greet() as wire:
            for _ in range(3):
                wire.expect(Position)
                wire.send(Ping())
        return traces() == before

    with kv.Client(folder, timeout=PATIENCE_S) as db:
        db.put(b"k", b"v")
        wait_until_level(folder)
        wait_for(still_for_three_heartbeats, "the cluster to fall still")
        files, rounds = traces()
        db.put(b"k", b"it wakes, and that shows")
        wait_until_level(folder)
        assert traces()[0] != files
        assert max(traces()[1]) > max(rounds)
