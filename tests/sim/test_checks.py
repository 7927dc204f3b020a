"""The simulator's own tools."""

from collections import Counter
from contextlib import nullcontext
from functools import partial
from random import Random

import pytest

from fides_bft import ConfigError, limits
from fides_bft.client.positions import Positions
from fides_bft.consensus.messages import Status
from fides_bft.replica.execution.repeats import Answered
from fides_bft.replica.node import Node
from fides_bft.sim import Scenario, probes, simulate
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.sim.message_attacks import altered
from fides_bft.sim.operators import Operators
from fides_bft.sim.simulation import play, prepare
from fides_bft.storage.wal import Wal


def test_limits_are_restored_after_a_run_and_after_a_refusal():
    before = limits.PROPOSAL_BYTES
    result = simulate(Scenario(rounds=10, limits=(("PROPOSAL_BYTES", 4 * limits.KIB),)))
    assert result.marks["reached PROPOSAL_BYTES"] and before == limits.PROPOSAL_BYTES
    with pytest.raises(ConfigError, match="survive"):
        simulate(Scenario(crashed=2, limits=(("PROPOSAL_BYTES", 1),)))
    assert before == limits.PROPOSAL_BYTES
    with pytest.raises(ConfigError, match="cannot shrink 'MEMBERS'"):
        simulate(Scenario(limits=(("MEMBERS", 1),)))


def test_alteration_takes_any_field_to_an_extreme_or_to_an_earlier_value():
    random, status, earlier = (
        Random(0),
        Status(1, 9, b"\1", 8, None, 9),
        Status(0, 5, b"", 4, None, 5),
    )
    results = [altered(random, status, earlier) for _ in range(500)]
    for name in ("epoch", "top", "anchor", "signed"):
        values = {getattr(result, name) for result in results if isinstance(result, Status)}
        assert {0, 2**62, getattr(earlier, name)} <= values


@pytest.mark.parametrize(("syncs", "kind"), [(True, Failure.STALL), (False, Failure.LOST_WRITE)])
def test_a_stalled_run_is_still_checked_for_lost_writes(syncs, kind, monkeypatch):
    if not syncs:
        monkeypatch.setattr(Wal, "sync", Wal.write)
    cluster = prepare(Scenario(rounds=8))
    cluster.world.run(1)
    cluster.world.after(0, lambda: setattr(cluster.network, "drops", lambda *_: True))
    assert play(cluster).kind == kind


def test_past_f_faults_the_absent_are_mended_and_the_cluster_must_recover(monkeypatch):
    def run():
        cluster = prepare(Scenario(crashed=1, restart="rejoin", rounds=8, evidence_delays=10))
        cluster.world.run(1)
        cluster.hosts[0].crash(cut_power=True)
        cluster.hosts[0].start()
        return play(cluster)

    result = run()
    assert result.failure is None and result.marks["mended for more than f faults"]
    assert result.marks["evidence awaited"]
    monkeypatch.setattr(Node, "receive", lambda *_: None)
    assert run().kind == Failure.STALL


@pytest.mark.parametrize("answers_every_repeat", [False, True])
def test_a_write_may_be_answered_again_in_each_epoch_but_no_oftener(
    answers_every_repeat, monkeypatch
):
    if answers_every_repeat:
        monkeypatch.setattr(Answered, "has", lambda *_: False)
    cluster = prepare(Scenario(hostile=1, attacks=("repeat",), rounds=8))
    operators, answers = Operators(cluster, (), ()), Counter()
    cluster.on_reply.append(lambda host, _, reply: answers.update([(host, reply.request)]))
    with pytest.raises(Violation, match="answered one") if answers_every_repeat else nullcontext():
        for _ in range(8):
            cluster.world.run(1)
            operators.propose(lambda _: None, [(0, 0)])
            assert cluster.world.run(10, until=lambda: operators.is_done)
        assert max(answers.values()) > 6


@pytest.mark.parametrize("dates_well", [True, False])
def test_a_first_call_may_expire_only_if_it_was_dated_well(dates_well, monkeypatch):
    """It is signed with just f+1 links, one of which then breaks while others fill the records."""
    monkeypatch.setattr(limits, "REQUEST_RECORDS", 4)
    cluster = prepare(Scenario())
    world, (first, _, last) = cluster.world, cluster.hosts
    world.run(2)
    for client in cluster.clients:
        client.is_active = False
    world.run(2)
    submit, held = Host.submit, []

    def hold_the_first(host, request, decline):
        newcomer = cluster.clients[-1]
        if (request.route, request.number) != (newcomer.route, 1):
            submit(host, request, decline)
        elif not held:
            held.append(request)
            del last.position
            newcomer.disconnect(first.index)
            for step in range(8):
                world.after(step / 4, partial(cluster.clients[1].call, is_write=True))
            world.after(3, partial(submit, host, request, decline))

    last.position = lambda: None
    monkeypatch.setattr(Host, "submit", hold_the_first)
    if not dates_well:
        date = Positions.date
        monkeypatch.setattr(Positions, "date", lambda own: date(own) if held else 0)
    with nullcontext() if dates_well else pytest.raises(Violation, match=r"first call.*expired"):
        probes.arrive(cluster, cluster.hosts[:2])
    assert held and world.marks["unknown outcome"] == 1
