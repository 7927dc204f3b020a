"""Clusters with small checkpoints, a load that overwrites, and a replica's files."""

import asyncio
import re
import threading
from concurrent.futures import ThreadPoolExecutor

from fides_bft import kv, limits
from fides_bft.admin import founding
from fides_bft.base.address import Address
from fides_bft.client.connection import Connection, Settings
from fides_bft.wire.requests import CHECKPOINT, Kind
from tests.real.support import PATIENCE_S, reserve_ports, wait_for, wait_until_level

CHECKPOINT_BYTES = 128 * limits.KIB
HORIZON_ROUNDS = 16
_WRITERS = 3


def found_small(folder, replicas=3, clients=(), app_path=None, **settings):
    port = reserve_ports()
    addresses = [Address("127.0.0.1", port + index) for index in range(replicas)]
    small = {"checkpoint_bytes": CHECKPOINT_BYTES, "horizon_rounds": HORIZON_ROUNDS}
    founding.found(
        folder, addresses, founding.GenesisOptions(**small | settings), clients, app_path
    )
    return folder


def connect(folder):
    return kv.Client(folder, timeout=PATIENCE_S)


def request_checkpoint(folder):
    """Returns its position."""

    async def request():
        connection = Connection(Settings.load(folder, None, PATIENCE_S))
        future = connection.loop.create_future()
        connection.submit(Kind.ADMIN, [CHECKPOINT], future)
        try:
            return int((await future)[0])
        finally:
            await connection.close()

    return asyncio.run(request())


class Churn:
    """Writers that each overwrite their own keys and add to one counter. No call may fail."""

    def __init__(self, folder):
        self._db = connect(folder)
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(_WRITERS)
        self.pairs, self.counts = {}, []

    def __enter__(self):
        self._writers = [self._pool.submit(self._write, name) for name in range(_WRITERS)]
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        with self._pool, self._db:
            for writer in self._writers if kind is None else ():
                writer.result()

    def _write(self, name):
        number = 0
        while not self._stop.is_set():
            number += 1
            batch = self.batch(name, number)
            self._db.put_many(batch)
            self.pairs.update(batch)
            self.counts.append(self._db.incr(b"count"))

    def batch(self, name, number):
        return {b"churn/%d/%d" % (name, number % 4): b"%8d" % number * 250}

    def until(self, condition, what):
        def reached():
            for writer in self._writers:
                if writer.done():
                    writer.result()
            return condition()

        return wait_for(reached, what)

    def goes_on(self, writes=15):
        target = len(self.counts) + writes
        self.until(lambda: len(self.counts) >= target, "writes to go on")

    def check(self, folder):
        assert sorted(self.counts) == list(range(1, len(self.counts) + 1))
        with connect(folder) as db:
            assert int(db.get(b"count")) == len(self.counts)
            assert dict(db.scan(b"churn/")) == self.pairs


def rely_on(cluster, index):
    """Leave three replicas a quorum that needs this one's vertices and its answers."""
    wait_until_level(cluster.folder)
    cluster.kill((index + 1) % 3)


# One replica


def data_of(folder, index):
    return folder / f"replica-{index}" / "data"


def files_of(folder, index, pattern):
    return sorted(data_of(folder, index).glob(pattern))


def numbers_of(folder, index, kind):
    """The numbers of its log's segments, or the positions of its snapshots."""
    return [int(path.name.rpartition("-")[2]) for path in files_of(folder, index, f"{kind}-*")]


def has_pruned(folder, index, segment=1):
    return min(numbers_of(folder, index, "log"), default=0) > segment


def wait_for_snapshot(folder, index, position):
    """Or for a later one, which may overtake it."""
    wait_for(
        lambda: max(numbers_of(folder, index, "snapshot"), default=0) >= position, "a snapshot"
    )


def output_of(cluster, index):
    return cluster.log_path(index).read_text()


def wait_for_output(cluster, index, pattern):
    return wait_for(lambda: re.search(pattern, output_of(cluster, index)), repr(pattern))


def last_words(cluster, index):
    """Wait for a replica to stop by itself, and return its error."""
    assert cluster.processes[index].wait(PATIENCE_S) == 1
    cluster.kill(index)
    output = output_of(cluster, index)
    assert "Traceback" not in output
    return next(line for line in reversed(output.splitlines()) if line.startswith("fides: "))


def stop(cluster, index):
    """Cleanly, so that its store reaches the disk."""
    cluster.processes[index].terminate()
    cluster.processes[index].wait(PATIENCE_S)
    cluster.kill(index)


def flip(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 0x10
    path.write_bytes(content)
