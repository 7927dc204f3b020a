"""What a replica's monitor makes of its node."""

import logging
import math
from pathlib import Path

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.server import metrics
from fides_bft.server.monitor import Monitor
from fides_bft.sim import Scenario
from fides_bft.sim.simulation import prepare
from fides_bft.wire import messages


def monitored():
    """The first of three, linked to both others."""
    cluster = prepare(Scenario())
    first, *others = cluster.hosts
    assert cluster.world.run(60, until=lambda: first.node.progress.position > 3)
    peers = dict.fromkeys(host.key for host in others)
    return (
        Monitor(first.node, peers, (), Path(first.disk.describe("")), logging.getLogger("test")),
        first.node,
        list(peers),
    )


def shown(monitor):
    families = metrics.families(monitor.read(), is_ready=True)
    return {sample.name: sample.value for family in families for sample in family.samples}


def test_a_slow_call_of_any_length_fits_the_message_and_is_counted():
    monitor, _, _ = monitored()
    assert monitor.details().slow_call is None
    monitor.slow_call, monitor.slow_calls = "a query\n" + "x" * limits.REASON_CHARS, 2
    received = codec.decode(messages.TO_CLIENT, codec.encode(monitor.details()))
    assert received.slow_call.startswith(r"a query\nxx")
    assert shown(monitor)["fides_slow_calls_total"] == 2


def test_a_linked_peer_that_has_not_shown_the_latest_epoch_is_not_counted():
    monitor, node, peers = monitored()
    before = monitor.read().health.ready
    del node.epoch_store.claimed[peers[0]]
    assert monitor.read().health.ready == before - 1


def test_with_no_checkpoint_its_age_and_size_are_not_zero():
    figures = shown(monitored()[0])
    assert figures["fides_checkpoint_position"] == 0
    assert math.isnan(figures["fides_checkpoint_age_seconds"])
    assert math.isnan(figures["fides_state_bytes"])
