"""Single scenarios that the swarm is unlikely to draw."""

import pytest
from msgspec.structs import replace

from fides_bft import Rejected, limits
from fides_bft.base import codec
from fides_bft.consensus.fetcher import serve
from fides_bft.consensus.messages import Fetch
from fides_bft.consensus.rules import RULES
from fides_bft.sim import Scenario
from fides_bft.sim.oracle import Violation
from fides_bft.sim.simulation import play, prepare
from fides_bft.wire.requests import Kind, Request


@pytest.fixture(params=RULES)
def rule(request):
    return request.param


@pytest.mark.parametrize("seed", range(4))
def test_a_wiped_replica_outwaits_a_peer_that_lost_its_last_signature(rule, seed):
    cluster = prepare(Scenario(seed, ordering=rule, rounds=10))
    wiped, witness, absent = cluster.hosts
    cluster.world.run(1)
    absent.crash(cut_power=False)

    def signed(host):
        return host.consensus.amnesia.signed

    cluster.world.run(1)
    assert cluster.world.run(20, until=lambda: signed(wiped) > signed(witness))
    truly_signed = signed(wiped)
    witness.crash(cut_power=True)
    wiped.crash(cut_power=True)
    wiped.disk.replace_with({})
    for host in cluster.hosts:
        host.start()
    for host in (witness, absent):
        wiped.receive(host, host.consensus.status_for(0))
        wiped.receive(host, serve(Fetch(0, (0, 0), ()), host.node.driver.dag_store.archive()))
    wiped.node.step(cluster.world.now_s, 0)
    assert signed(wiped) >= truly_signed
    assert play(cluster).failure is None


def test_a_replica_whose_vertices_pass_the_horizon_loses_none_of_its_clients_requests(rule):
    cluster = prepare(Scenario(ordering=rule, rounds=60, horizon_rounds=8))
    cluster.network.slow = {0: 20 * cluster.network.mean_delay_s}
    mempool, missed = cluster.hosts[0].consensus.mempool, []
    put_back = mempool.put_back
    mempool.put_back = lambda requests: (missed.extend(requests), put_back(requests))
    slow, other = cluster.hosts[0], cluster.hosts[1]
    submit = other.submit  # Every client soon leaves the slow replica, so give it work.
    other.submit = lambda *request: (slow.submit(*request), submit(*request))
    assert play(cluster).failure is None and missed


def test_without_a_quorum_the_mempool_stays_bounded_however_clients_reconnect():
    cluster = prepare(Scenario())
    signer, node = cluster.client_keys[0], cluster.hosts[0].node
    commands = codec.encode([bytes(limits.MIB)])
    with pytest.raises(Rejected, match="overloaded"):
        for session in range(limits.MEMPOOL_MAX_BYTES // limits.MIB + 1):
            request = Request(signer.key, session.to_bytes(16), 0, 0, Kind.APPLY, commands, b"")
            signature = signer.sign(request.statement(cluster.genesis.cluster))
            node.submit(replace(request, signature=signature))
    assert not node.has_room((signer.key, bytes(16)))


def test_once_a_wiped_replica_is_ready_another_may_stop(rule):
    cluster = prepare(Scenario(ordering=rule))
    world, wiped = cluster.world, cluster.hosts[2]
    world.run(2)
    for client in cluster.clients:
        client.is_active = False
    world.run(5)
    wiped.crash(cut_power=False)
    wiped.disk.replace_with({})
    wiped.start()

    def is_ready_and_level():
        nodes = [host.node for host in cluster.hosts]
        level = len({node.progress.position for node in nodes}) == 1
        return level and not any(node.unready_reason(world.now_s) for node in nodes)

    assert world.run(60, until=is_ready_and_level)
    cluster.hosts[0].crash(cut_power=False)
    client = cluster.clients[0]
    before = client.completed
    client.call()
    assert world.run(60, until=lambda: client.completed > before)


def test_a_store_from_another_cluster_is_refused():
    cluster, other = prepare(Scenario(0, durable=True)), prepare(Scenario(1, durable=True))
    other.world.run(2)
    other.hosts[0].node.close()
    cluster.hosts[0].crash(cut_power=False)
    cluster.hosts[0].apps.saves = other.hosts[0].apps.saves
    with pytest.raises(Violation, match="store belongs to another cluster"):
        cluster.hosts[0].start()
