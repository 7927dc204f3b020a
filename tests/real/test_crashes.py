"""kill -9, under load."""

import shutil

import pytest

from fides_bft import kv
from tests.real.durability import Churn
from tests.real.support import PATIENCE_S, wait_until_level


class Load(Churn):
    """New keys each time, so that no later write can hide a lost one."""

    def batch(self, name, number):
        keys = [b"churn/%d/%d/%d" % (name, number, index) for index in range(20)]
        return {key: key * 50 for key in keys}

    def goes_on(self):
        super().goes_on(60)  # Enough that the disk store saves some of them.

    def check(self, folder):
        super().check(folder)
        wait_until_level(folder)


def crash_all(cluster):
    for process in cluster.processes.values():
        process.kill()
    for index in range(len(cluster.names)):
        cluster.kill(index)
        cluster.start(index)


@pytest.mark.parametrize(("store", "rule"), [("disk", "pipelined"), ("memory", "waves")])
def test_writes_go_on_while_each_replica_in_turn_is_killed_and_catches_up(launch, store, rule):
    cluster = launch("--store", store, "--ordering", rule)
    with Load(cluster.folder) as load:
        load.goes_on()
        for index in range(3):
            cluster.kill(index)
            load.goes_on()  # From the second turn on, this needs the one that was restarted.
            cluster.start(index)
    load.check(cluster.folder)


@pytest.mark.parametrize(
    ("store", "rule", "n"),
    [
        ("disk", "pipelined", 3),
        pytest.param("memory", "waves", 3, marks=pytest.mark.long),
        ("disk", "waves", 1),
        ("memory", "pipelined", 1),
    ],
)
def test_killing_all_loses_no_write_and_counts_each_increment_once(launch, store, rule, n):
    cluster = launch("--store", store, "--ordering", rule, replicas=n)
    with Load(cluster.folder) as load:
        for _ in range(2):
            load.goes_on()
            crash_all(cluster)
        load.goes_on()
    crash_all(cluster)
    load.check(cluster.folder)


def test_a_crash_after_a_clean_stop_replays_only_what_the_store_lacks(launch):
    cluster = launch(replicas=1)
    with Load(cluster.folder) as load:
        load.goes_on()
        cluster.stop()  # The store reaches the disk, so the next recovery starts from its middle.
        cluster.start(0)
        load.goes_on()
        crash_all(cluster)
    load.check(cluster.folder)


def test_replicas_that_lose_their_store_or_all_their_data_are_rebuilt(launch):
    cluster = launch()
    with Load(cluster.folder) as load:
        load.goes_on()
    for index, lost in enumerate(["data/store", "data"]):
        cluster.kill(index)
        shutil.rmtree(cluster.folder / cluster.names[index] / lost)
        cluster.start(index)
        wait_until_level(cluster.folder)
    with kv.Client(cluster.folder, timeout=PATIENCE_S) as db:
        for _ in range(3):  # Past the rounds that a replica sits out after losing its log.
            db.incr(b"count")
        wait_until_level(cluster.folder)
        cluster.kill(2)
        assert dict(db.scan(b"churn/")) == load.pairs
        assert db.incr(b"count") == len(load.counts) + 4
