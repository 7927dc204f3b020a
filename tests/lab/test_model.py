"""The performance model, against what can be worked out by hand."""

import pytest
from msgspec.structs import replace

from fides_bft.consensus.core import Consensus
from fides_bft.errors import FidesError
from fides_bft.lab.experiments.definitions import PROTOCOLS
from fides_bft.lab.model.costs import Line
from fides_bft.lab.model.events import LINK_BYTES_PER_S, Loop, Network, Thread
from fides_bft.lab.model.run import simulate
from fides_bft.lab.points import ALL, Point
from tests.lab.round_costs import COSTS

SMALL = Point("pipelined", ALL, 1, calls=2, turnovers=2, rounds=8)


@pytest.mark.parametrize(("ordering", "trusted"), PROTOCOLS)
def test_each_protocol_obeys_littles_law_and_spreads_a_vertex_in_its_delays(ordering, trusted):
    point = replace(SMALL, ordering=ordering, trusted=trusted, turnovers=6)
    result = simulate(point, COSTS)
    in_flight = point.replicas * point.calls * point.batch
    assert result.throughput * result.mean_ms / 1000 == pytest.approx(in_flight, rel=0.15)
    delays = 1 if "mc" in trusted or ordering == "mysticeti" else 3
    assert result.stages_ms[0] == pytest.approx(50 * delays, rel=0.1)
    assert sum(result.stages_ms) < result.mean_ms


def test_a_run_is_a_function_of_its_point_whatever_its_replicas_share():
    point = replace(SMALL, jitter=0.5)
    assert simulate(point, COSTS) == simulate(point, COSTS, shortcuts=False)
    assert simulate(point, COSTS) != simulate(replace(point, seed=1), COSTS)


@pytest.mark.parametrize(
    ("cost", "line"),
    [(name, Line(0.02)) for name in ("sign", "verify", "message", "append", "sync_wait", "execute")]
    + [(name, Line(0.1)) for name in ("coin_share", "coin_check", "coin_toss")]
    + [("hash", Line(0, 3e-7))],
)
def test_every_cost_is_charged(cost, line):
    point = replace(SMALL, ordering="waves", trusted="none", turnovers=1, rounds=4)
    assert simulate(point, replace(COSTS, **{cost: line})).busy > 2 * simulate(point, COSTS).busy


def test_execution_bounds_throughput_and_shared_cores_divide_it():
    point, costs = replace(SMALL, network="lan", calls=16), replace(COSTS, execute=Line(0, 1e-5))
    assert 80_000 < simulate(point, costs).throughput < 110_000
    assert 25_000 < simulate(replace(point, shared_cores=1), costs).throughput < 37_000


def test_a_set_rate_is_delivered():
    point = replace(SMALL, calls=16, rate=20_000, warm_up_s=1.0, seconds=2.0)
    assert simulate(point, COSTS).throughput == pytest.approx(20_000, rel=0.1)


def test_clients_of_a_crashed_replica_move_on():
    point = replace(SMALL, fault="crash", faulty=1, crash_s=2.0, warm_up_s=2.0, seconds=3.0)
    series = simulate(point, COSTS).series
    assert len(series) == 5
    assert series[-1] > 0.7 * series[1]


def test_failed_leaders_slow_the_coin_and_the_attack_forces_fetches():
    point = replace(SMALL, ordering="waves", turnovers=40)
    calm = simulate(point, COSTS)
    assert simulate(replace(point, fault="leaders", faulty=1), COSTS).mean_ms > calm.mean_ms
    assert simulate(replace(point, fault="delivery", faulty=1), COSTS).fetched > calm.fetched == 0


def test_a_cluster_without_a_quorum_is_reported():
    with pytest.raises(FidesError, match="no call ended"):
        simulate(replace(SMALL, fault="leaders", faulty=2), COSTS)


def test_replicas_that_commit_differently_are_caught(monkeypatch):
    honest = Consensus.next_commit

    def next_commit(self):
        commit = honest(self)
        if commit and self.me == 1:
            commit.vertices.reverse()
        return commit

    monkeypatch.setattr(Consensus, "next_commit", next_commit)
    with pytest.raises(FidesError, match="disagrees"):
        simulate(SMALL, COSTS)


def test_a_link_keeps_its_order_and_large_messages_queue():
    network = Network(replace(SMALL, jitter=0.9))
    arrivals = [network.arrival_s(0, 1, 100, sent / 1000) for sent in range(100)]
    assert arrivals == sorted(arrivals)
    network, second = Network(replace(SMALL, network="lan")), int(LINK_BYTES_PER_S)
    arrivals = [network.arrival_s(0, *sent, 0) for sent in ((1, second), (2, second), (3, 100))]
    assert arrivals == pytest.approx([1, 2, 0], abs=0.001)


@pytest.mark.parametrize(("cores", "ends_s"), [(0, [3, 3, 3]), (1, [3, 4, 5]), (2, [3, 3, 4])])
def test_threads_queue_for_cores_but_not_while_they_wait(cores, ends_s):
    loop = Loop(cores)
    threads = [Thread(loop) for _ in ends_s]

    def work(thread):
        thread.clock_s += 1
        thread.wait(2)

    for thread in threads:
        thread.post(0, work, thread)
    loop.run_until(lambda: False)
    assert [thread.clock_s for thread in threads] == ends_s


def test_costs_are_interpolated_and_never_negative():
    assert COSTS.enclave_s("rng", 5) == pytest.approx(6e-4)
    assert COSTS.enclave_s("rac", 10) == pytest.approx(11e-4)
    assert COSTS.enclave_s("mc", 5) == pytest.approx(1e-4)
    assert Line.through({1: 3.0, 2: 1.0}) == Line(2.0)
    assert Line.through({1: 3.0, 2: 5.0}) == Line(1.0, 2.0)
