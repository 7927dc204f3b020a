"""A member comes back in a later epoch with no data, and with an old `cluster.toml`.

One peer is out of reach from about when that epoch opens, and may know nothing of what the member
signs in it. Another is out of reach afterwards.
"""

from functools import partial

from fides_bft.membership.epoch import Epoch
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.host import Host


class StaleRestore:
    def __init__(self, cluster: SimCluster, host: Host) -> None:
        self._cluster = cluster
        self._random = cluster.world.random
        self._host = host
        self._is_over = False
        cluster.oracle.epoch_checks.append(self._epoch_opened)

    def _epoch_opened(self, old: Epoch, new: Epoch) -> None:
        peers = [peer for peer in self._cluster.members() if peer is not self._host]
        if not self._is_over and self._host.key in new.indices and len(peers) > 1:
            self._is_over = True
            before, after = self._random.sample(peers, 2)
            self._cluster.later(0, self._random.choice((0, 0, 5)), partial(self._isolate, before))
            self._cluster.later(6, 20, partial(self._restore, after))

    def _restore(self, absent: Host) -> None:
        cluster, host = self._cluster, self._host
        host.lose_data()
        cluster.world.marks["old cluster.toml"] += host.trusted_epoch.number > 0
        host.trusted_epoch = self._random.choice(
            cluster.oracle.epochs[: max(1, host.trusted_epoch.number)]
        )
        self._isolate(absent)
        cluster.later(0, 5, host.start)

    def _isolate(self, host: Host) -> None:
        network = self._cluster.network
        network.cut = set()
        network.isolate(host.index, range(len(self._cluster.hosts)))
        self._cluster.later(30, 120, network.cut.clear)
