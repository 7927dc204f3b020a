"""A level replica soon gets a vertex that a faulty member gave only to another, whatever else that
member does to its fetching.
"""

import pytest

from fides_bft import limits
from fides_bft.consensus.fetcher import Fetcher
from fides_bft.consensus.messages import Fetched, FetchPage, Status
from fides_bft.consensus.suspended import SuspendedVertices
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import prepare


def idle():
    cluster = prepare(Scenario())
    for client in cluster.clients:
        client.is_active = False
    cluster.world.run(2)
    cluster.hosts[0].is_correct, cluster.hosts[0].reply = False, lambda *_: None
    return cluster


def call_s(cluster):
    began_s = cluster.world.now_s
    cluster.world.run(11, until=cluster.clients[0].call(10, is_write=True).done)
    return cluster.world.now_s - began_s


@pytest.mark.parametrize("hedges", [True, False])
def test_a_peer_that_sits_on_its_turn_to_stream_holds_up_no_large_vertex(hedges, monkeypatch):
    if not hedges:
        monkeypatch.setattr(Fetcher, "_hedge", lambda *_: [])
    cluster = idle()
    faulty, favoured, victim = cluster.hosts
    usual_s, transmit = max(call_s(cluster) for _ in range(3)), faulty.transmit
    faulty.transmit = lambda peer, sent: peer == favoured.index and transmit(peer, sent)
    asked, receive = [], faulty.receive
    faulty.receive = lambda sender, sent: (
        asked.append(sent) if isinstance(sent, FetchPage) else receive(sender, sent)
    )
    transmit(victim.index, Status(0, 10**6, b"\1", 0, None, 0))
    assert cluster.world.run(5, until=lambda: asked)
    transmit(victim.index, Fetched(0, (), (1, 0)))
    assert cluster.world.run(5, until=lambda: asked[-1].goes_on)
    faulty.consensus.mempool.add(bytes(2 * limits.FETCH_FIRST_PAGE_BYTES))
    faulty.wake()
    cluster.world.run(0.2)
    assert (call_s(cluster) < 4 * usual_s) == hedges


def test_an_author_that_fills_its_own_room_cannot_make_us_drop_what_a_peer_serves(monkeypatch):
    monkeypatch.setattr(limits, "SUSPENDED_VERTICES", 2)
    cluster = prepare(Scenario())
    cluster.world.run(1)
    room, dag_store = SuspendedVertices(), cluster.hosts[0].node.driver.dag_store
    vertices = [dag_store.read((round, 0)) for round in range(1, 8)]
    for vertex, server in zip(vertices, (None, None, None, 1, 1, 1, 2), strict=True):
        room.hold(vertex, b"", server)
    assert [held.header.round for held, _ in room.in_order()] == [1, 2, 4, 5, 7]
