"""A member comes back in a later epoch with no data, and with an old `cluster.toml`.

One peer is out of reach from about when that epoch opens, and may know nothing of what the member
signs in it. Another is out of reach afterwards.
"""

from functools import partial

from fides_bft.membership.epoch import Epoch
from fides_bft.sim.host import Host
from fides_bft.sim.stage import Stage


class Restoration:
    def __init__(self, stage: Stage, host: Host) -> None:
        self._stage = stage
        self._random = stage.world.random
        self._host = host
        self._is_over = False
        stage.oracle.epoch_checks.append(self._epoch_opened)

    def _epoch_opened(self, old: Epoch, new: Epoch) -> None:
        peers = [peer for peer in self._stage.members() if peer is not self._host]
        if not self._is_over and self._host.key in new.seats and len(peers) > 1:
            self._is_over = True
            before, after = self._random.sample(peers, 2)
            self._stage.later(0, self._random.choice((0, 0, 5)), partial(self._isolate, before))
            self._stage.later(6, 20, partial(self._restore, after))

    def _restore(self, absent: Host) -> None:
        stage, host = self._stage, self._host
        host.lose_data()
        stage.world.marks["old cluster.toml"] += host.anchor.number > 0
        host.anchor = self._random.choice(stage.oracle.epochs[: max(1, host.anchor.number)])
        self._isolate(absent)
        stage.later(0, 5, host.start)

    def _isolate(self, host: Host) -> None:
        network = self._stage.network
        network.cut = set()
        network.isolate(host.index, range(len(self._stage.hosts)))
        self._stage.later(30, 120, network.cut.clear)
