"""Simulated links take time to carry bytes, and hold only so many."""

from fides_bft import limits
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.bandwidth import Bandwidth
from fides_bft.sim.world import World


def test_each_link_has_a_queue_of_its_own():
    links = Bandwidth(World(0), 100)
    assert [links.enqueue(link, 200) for link in ((0, 2), (0, 2), (1, 2), (2, 0))] == [2, 4, 2, 2]
    assert links.received_bytes(2) == 600


def test_links_share_a_downlink_until_they_close():
    links = Bandwidth(World(0), None)
    links.downlinks[2] = 100
    assert [links.enqueue(link, 200) for link in ((0, 2), (1, 2), (2, 0))] == [2, 4, 0]
    links.close(1)
    assert links.enqueue((0, 2), 200) == 4


def test_a_link_that_is_too_far_behind_drops_frames():
    world = World(0)
    links = Bandwidth(world, limits.SEND_BUFFER_BYTES)
    assert links.enqueue((0, 1), 2 * limits.SEND_BUFFER_BYTES) == 2
    assert links.enqueue((0, 1), 1) is None
    world.run(2)
    assert links.enqueue((0, 1), 1) is not None


def test_narrow_links_slow_a_cluster_down():
    wide, narrow = (simulate(Scenario(rounds=10, link_bytes_s=rate)) for rate in (None, 10_000))
    assert wide.failure is None and narrow.failure is None
    assert narrow.mean_commit_delays > 1.3 * wide.mean_commit_delays
