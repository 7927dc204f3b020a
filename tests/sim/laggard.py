"""A simulated cluster whose last replica has been away, and what it costs that one to catch up."""

from dataclasses import dataclass

from fides_bft.limits import KIB, MIB
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.simulation import prepare

ONE_WAY_S = 0.075


@dataclass
class Cost:
    seconds: float
    moved_bytes: int
    missing_bytes: int
    rate_bytes_s: float

    @property
    def excess(self):
        return self.moved_bytes / self.missing_bytes

    @property
    def link_use(self):
        """Only bytes that were missing count."""
        return self.missing_bytes / self.seconds / self.rate_bytes_s


class Absence:
    """No client is active. The log is filled with payloads that are no requests, so that the state
    stays as it is.
    """

    def __init__(self, **settings):
        self.cluster = cluster = prepare(Scenario(**settings))
        self.world = cluster.world
        *self.peers, self.laggard = cluster.hosts
        cluster.network.slow = dict.fromkeys(
            range(len(cluster.hosts)), ONE_WAY_S - cluster.network.mean_delay_s
        )
        for client in cluster.clients:
            client.is_active = False
        self.world.run(1)
        self.laggard.crash(cut_power=False)
        self.written_bytes = 0

    @property
    def leader(self):
        return next(host for host in self.peers if host.node and host.is_correct)

    def until(self, condition, within_s=300):
        assert self.world.run(within_s, condition)

    def add(self, host, size_bytes):
        self.written_bytes += size_bytes
        host.consensus.mempool.add(b"%d" % self.written_bytes + bytes(size_bytes))
        host.wake()

    def write(self, total_bytes, vertex_bytes=MIB):
        goal_bytes = self.written_bytes + total_bytes
        while self.written_bytes < goal_bytes:
            for host in self.peers:
                self.add(host, vertex_bytes)
            self.until(lambda: not any(host.consensus.mempool for host in self.peers))
        self.world.run(2)

    def keep_writing(self, rate_bytes_s, every_s=0.1):
        self.add(self.leader, int(rate_bytes_s * every_s))
        self.world.after(every_s, lambda: self.keep_writing(rate_bytes_s, every_s))

    def checkpoint(self):
        """As a backup asks for one. After two, the log before the first is gone."""
        self.write(2 * KIB * self.cluster.charter.horizon_rounds, KIB)
        for host in self.peers:
            host.node.checkpoints.committed(host.node.progress, requested=True)
        position = self.leader.node.progress.position
        self.until(lambda: all(h.node.checkpoint_position == position for h in self.peers))
        self.world.run(1)
        return self.leader.node.checkpoints.checkpoint_status().certificate.checkpoint

    def prune(self):
        """Returns the checkpoint that the laggard now needs."""
        self.checkpoint()
        needed, self.written_bytes = self.checkpoint(), 0
        return needed

    def limit(self, mbit_s, is_shared=True):
        bandwidth, self.rate_bytes_s = self.cluster.network.bandwidth, mbit_s * 1e6 / 8
        if is_shared:
            bandwidth.downlinks[self.laggard.index] = self.rate_bytes_s
        else:
            bandwidth._link_bytes_s = self.rate_bytes_s

    def unready_reason(self):
        return self.laggard.node.unready_reason(self.world.now_s)

    def catch_up(self, snapshot_bytes=0, within_s=300):
        """From its start until it is ready, which must not be before it has all that it missed."""
        missed = self.leader.node.progress.position
        bandwidth, began_s = self.cluster.network.bandwidth, self.world.now_s
        before_bytes = bandwidth.received_bytes(self.laggard.index)
        self.laggard.start()
        self.until(lambda: self.unready_reason() is None, within_s)
        assert self.laggard.node.progress.position >= missed
        return Cost(
            self.world.now_s - began_s,
            bandwidth.received_bytes(self.laggard.index) - before_bytes,
            snapshot_bytes + self.written_bytes,
            self.rate_bytes_s,
        )


def intercept(host, change):
    """Pass all that a host sends to the last replica through `change`, which may return None."""
    transmit, last = host.transmit, len(host.cluster.hosts) - 1

    def changed(peer, message):
        if (message := change(message) if peer == last else message) is not None:
            transmit(peer, message)

    host.transmit = changed
    return lambda message: transmit(last, message)
