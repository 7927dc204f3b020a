"""With a healthy quorum, calls take about their usual time and few requests are repeated."""

from concurrent.futures import Future
from functools import partial
from itertools import count
from statistics import fmean

import pytest

from fides_bft import limits
from fides_bft.sim.client import SimClient
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.simulation import prepare
from fides_bft.wire import requests
from fides_bft.wire.requests import Kind

USUAL_S = 0.25
"""A lone call takes five delays of 50 ms, or four if it keeps to one replica."""


class Rig:
    """One client that calls when told to, and a door at each replica that a test can guard."""

    def __init__(self, **scenario):
        self.cluster = cluster = prepare(Scenario(**scenario))
        self.world, self.doors, self.sent, self.numbers = cluster.world, {}, [], count()
        for client in cluster.clients:
            client.is_active = False
        for host in cluster.hosts:
            host.submit = partial(self.submit, host.index, host.submit)
        self.client = cluster.clients[0]
        self.world.run(2)

    def submit(self, replica, submit, request, decline):
        self.sent.append((replica, request.commands))
        self.doors.get(replica, lambda admit, _: admit())(
            partial(submit, request, decline),
            partial(decline, self.id_of(request), "no"),
        )

    def id_of(self, request):
        return requests.request_id(
            request.statement(self.cluster.genesis.cluster), request.signature
        )

    def reconnect(self):
        self.client = SimClient(self.cluster, 0)
        self.client.is_active = False
        self.cluster.clients[:] = [self.client]
        # A simulated link opens in one delay, and a real one in eight.
        self.client._session.poll(self.world.now_s - 7 * self.cluster.network.mean_delay_s)

    def calls(self, total, timeout_s=10.0, callers=1, kind=Kind.APPLY, size_bytes=0):
        """The latency of each call that succeeds. Each caller makes one after another."""
        world, latencies_s, ended, left = self.world, [], [], iter(range(total))

        def call():
            if next(left, None) is not None:
                future, command = Future(), b"%d" % next(self.numbers) + bytes(size_bytes)
                future.add_done_callback(partial(end, world.now_s))
                self.client._session.submit(kind, [command], future, world.now_s + timeout_s)
                self.client._alarm.set(world.now_s)

        def end(began_s, future):
            ended.append(future)
            if not future.exception():
                latencies_s.append(world.now_s - began_s)
            world.after(0, call)

        for caller in range(callers):
            world.after(caller / 100, call)
        assert world.run(total * timeout_s + 1, lambda: len(ended) == total)
        return latencies_s

    def favourite(self):
        self.calls(3)
        return self.sent[-1][0]

    def cut_off(self, replica):
        others = set(range(len(self.cluster.hosts))) - {replica}
        self.cluster.network.cut |= {(replica, o) for o in others} | {(o, replica) for o in others}

    def repeats(self):
        """By their commands, so a query that was signed afresh counts."""
        return 1 - len({commands for _, commands in self.sent}) / len(self.sent)


def test_a_lone_client_keeps_the_gain_of_one_replica_and_repeats_nothing():
    rig = Rig()
    assert fmean(rig.calls(100)) < 0.21 and rig.repeats() == 0


@pytest.mark.parametrize("timeout_s", [0.29, 0.55, 10.0])
def test_a_client_leaves_a_replica_that_is_cut_off_whatever_its_timeout(timeout_s):
    rig = Rig()
    rig.cut_off(rig.favourite())
    latencies_s = rig.calls(60, timeout_s)
    assert len(latencies_s) >= (60 if timeout_s > 1 else 57) and fmean(latencies_s) < 1.1 * USUAL_S


def creeping(rig):
    holds_s = (0.02 * 1.1**step for step in count())
    return lambda admit, _: rig.world.after(next(holds_s), admit)


def steadily_slow(rig):
    return lambda admit, _: rig.world.after(0.2, admit)


def dropping_some(rig):
    return lambda admit, _: rig.world.chance(0.2) or admit()


def declining(rig):
    return lambda _, decline: decline()


def declining_late(rig):
    return lambda _, decline: rig.world.after(0.3, decline)


def silent(rig):
    return lambda *_: None


@pytest.mark.parametrize(
    ("callers", "kind"), [(1, Kind.APPLY), pytest.param(4, Kind.QUERY, marks=pytest.mark.long)]
)
@pytest.mark.parametrize(
    "door", [creeping, steadily_slow, dropping_some, declining, declining_late, silent]
)
def test_no_replica_keeps_a_client_slow(door, callers, kind):
    rig, total = Rig(), 60 * callers
    rig.doors[rig.favourite()] = door(rig)
    latencies_s = rig.calls(total, callers=callers, kind=kind)
    assert len(latencies_s) == total and max(latencies_s) < 8 * USUAL_S
    assert fmean(latencies_s[total // 2 :]) < 1.2 * USUAL_S and rig.repeats() < 0.05


def test_a_client_gets_past_f_silent_replicas_in_a_row():
    rig = Rig(replicas=5)
    first = rig.favourite()
    rig.doors = {first: silent(rig), (first + 1) % 5: silent(rig)}
    latencies_s = rig.calls(120, callers=4)
    assert len(latencies_s) == 120 and fmean(latencies_s[20:]) < 1.3 * USUAL_S


@pytest.mark.parametrize("replicas", [5, 7])
def test_a_client_whose_retry_budget_is_spent_gets_past_f_silent_replicas_in_time(replicas):
    rig = Rig(replicas=replicas)
    first, timer = rig.favourite(), rig.client._session._timer
    for _ in range(8):
        timer.spend()
        timer.back_off(rig.world.now_s)
    rig.doors = {(first + step) % replicas: silent(rig) for step in range(replicas // 2)}
    assert rig.calls(1)


def test_a_call_that_nobody_answers_brings_no_burst_of_repeats_at_its_deadline():
    rig = Rig()
    rig.calls(3)
    for _ in range(8):
        rig.client._session._timer.spend()
        rig.client._session._timer.back_off(rig.world.now_s)
    rig.doors, rig.sent = dict.fromkeys(range(3), silent(rig)), []
    assert not rig.calls(1, timeout_s=1.0)
    rig.world.run(1)
    assert len(rig.sent) <= 3


@pytest.mark.parametrize(
    "scenario",
    [
        {"ordering": "waves", "network": "jitter"},
        {"ordering": "waves", "network": "regions"},
        {"trusted": "none", "replicas": 4, "network": "jitter"},
        {"ordering": "bullshark", "replicas": 4},
    ],
    ids=str,
)
def test_a_cold_client_of_a_slow_protocol_repeats_little(scenario):
    rig = Rig(**scenario)
    assert len(rig.calls(100, callers=4)) == 100 and rig.repeats() < 0.05


def test_a_network_that_turns_slow_brings_few_repeats():
    rig = Rig()
    rig.calls(20, callers=4)
    rig.cluster.network.slow = dict.fromkeys(range(3), 0.5)
    assert len(rig.calls(100, callers=4)) == 100 and rig.repeats() < 0.05


def test_requests_that_queue_are_not_repeated():
    rig, free_s = Rig(), 0.0

    def queue(admit, _):
        nonlocal free_s
        free_s = max(free_s, rig.world.now_s) + 0.05
        rig.world.at(free_s, admit)

    rig.calls(10)
    rig.doors = dict.fromkeys(range(3), queue)
    latencies_s = rig.calls(150, callers=48, size_bytes=limits.COALESCE_BYTES // 2 + 1)
    assert len(latencies_s) == 150 and max(latencies_s) > 8 * USUAL_S and rig.repeats() < 0.05


def first_calls(rig, before=lambda: None):
    latencies_s = []
    for _ in range(10):
        rig.world.run(1)
        before()
        rig.reconnect()
        latencies_s += rig.calls(1)
    assert len(latencies_s) == 10
    return latencies_s


@pytest.mark.parametrize("crashed", [0, 1])
def test_a_first_call_waits_for_no_more_replicas_than_it_needs(crashed):
    rig = Rig(crashed=crashed)
    rig.calls(10)
    for _ in range(10):
        rig.reconnect()
        began_s, before = rig.world.now_s, len(rig.sent)
        rig.client.call()
        assert rig.world.run(1, lambda before=before: len(rig.sent) > before)
        assert rig.world.now_s - began_s < 2.1 * rig.cluster.network.mean_delay_s


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("fault", ["lags", "claims too little", "claims too much"])
def test_one_replica_cannot_spoil_the_date_of_a_first_write(monkeypatch, fault, late):
    monkeypatch.setattr(limits, "REQUEST_RECORDS", 16)
    rig = Rig()
    faulty, _, third = rig.cluster.hosts
    if fault == "lags":
        rig.cut_off(0)
    else:
        faulty.position = lambda: 0 if fault == "claims too little" else 2**62
    rig.calls(40)
    position, absent_until_s = third.position, 0.0
    third.position = lambda: position() if rig.world.now_s >= absent_until_s else None

    def delay_third():
        nonlocal absent_until_s
        absent_until_s = rig.world.now_s + 0.9 * late

    rig.sent.clear()
    assert max(first_calls(rig, delay_third)) < late + 0.06 + 1.25 * USUAL_S
    assert rig.repeats() == 0
