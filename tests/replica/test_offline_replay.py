"""What one simulated replica's disk yields when all the others are lost in mid-flight."""

import logging
from collections import Counter
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from fides_bft.base import codec
from fides_bft.replica.offline_replay import OfflineReplay
from fides_bft.replica.ports import Ports
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import prepare
from fides_bft.wire.requests import Kind, Request


def recover(cluster, cut_power=True):
    """What it reports, and the commands in its ledger."""
    host = cluster.hosts[0]
    host.crash(cut_power)
    parts = cluster.identities[0], host.disk, Mock(), host.apps, Mock(), logging.getLogger(__name__)
    offline_replay = OfflineReplay(Ports(host.trusted_epoch, Mock(), *parts))
    return offline_replay.recover(), offline_replay.app_host.app.entries


def stop_under_load(seed, **settings):
    cluster = prepare(Scenario(seed, **settings))
    assert cluster.world.run(60, until=lambda: cluster.hosts[0].position() >= 5 + seed)
    cluster.world.run(cluster.world.random.uniform(0, 4) * cluster.network.mean_delay_s)
    return cluster


@pytest.mark.parametrize(
    "settings",
    [{}, {"ordering": "waves"}, {"restart": "rejoin"}, {"trusted": "none", "replicas": 4}],
    ids=str,
)
def test_every_write_in_its_log_is_applied_once_and_its_commits_keep_their_order(settings):
    seen = Counter()
    for seed in range(8):
        cluster = stop_under_load(seed, **settings)
        host, oracle = cluster.hosts[0], cluster.oracle
        executed, position = list(host.apps.current.entries), host.position()
        dag = host.consensus.dag
        pending = {
            command
            for vertex in dag.vertices(dag.uncommitted)
            for request in (codec.Decoder(Request).decode(entry) for entry in vertex.body.payload)
            for command in codec.Decoder(list[bytes]).decode(request.commands)
            if request.kind == Kind.APPLY
        }
        found, entries = recover(cluster, cut_power=False)
        assert (found.position, found.left, found.gaps) == (position, 0, [])
        assert entries[: len(executed)] == executed
        assert pending <= set(entries) <= oracle.submitted and len(set(entries)) == len(entries)
        assert bool(found.unordered) == (entries != executed)
        seen["unordered"] += found.unordered
    assert seen["unordered"]


def cut_off():
    """Replica 0 is about to propose, and will hear nothing more."""
    cluster = stop_under_load(0)
    for client in cluster.clients:
        client.is_active = False
    cluster.world.run(5)
    for host in cluster.hosts[1:]:
        host.crash(cut_power=False)
    return cluster


def propose(cluster, *commands):
    """Each with how many commits past the replica's own it names."""
    host, signer = cluster.hosts[0], cluster.client_keys[0]
    for command, ahead in commands:
        fields = bytes(16), 0, host.position() + ahead, Kind.APPLY, codec.encode([command])
        request = Request(signer.key, *fields, b"")
        signature = signer.sign(request.statement(cluster.genesis.cluster))
        host.submit(replace(request, signature=signature), Mock())
    cluster.world.run(2)


@pytest.mark.parametrize("cut_power", [False, True])
def test_a_request_comes_after_the_commit_that_it_names_and_a_repeat_is_dropped(cut_power):
    cluster = cut_off()
    propose(cluster, (b"second", 1), (b"first", 0), (b"first", 0))
    found, entries = recover(cluster, cut_power)
    assert entries[-2:] == [b"first", b"second"] and entries.count(b"first") == 1
    assert (found.unordered, found.left, found.gaps) == (2, 0, [])


def test_a_request_that_follows_commits_which_never_arrived_is_left_and_reported():
    cluster = cut_off()
    propose(cluster, (b"too late", 2**40))
    found, entries = recover(cluster)
    assert b"too late" not in entries and (found.unordered, found.left) == (0, 1)
    assert "the cluster reached commit" in found.gaps[0]
