"""A scheduler that aims at the commit rule's hardest case, which chance seldom finds.

It hides a leader's vertices until just before support is counted, shows them to just enough
replicas, and then cuts the leader off. The leader sees its slot decided. The others go on without
seeing that, and must find it by walking back.
"""

from itertools import islice

from fides_bft.consensus.messages import Ack, Certified, Offer
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.host import vertex_in


class AdversarialScheduler:
    def __init__(self, cluster: SimCluster) -> None:
        self._cluster = cluster
        self._leader = -1
        self._hidden = range(0)
        self._chosen: list[int] = []
        self._shown_s = self._ends_s = 0.0

    def hold_s(self, sender: int, receiver: int, message: object) -> float:
        now_s, vertex = self._cluster.world.now_s, vertex_in(message)
        if now_s >= self._ends_s and vertex:
            self._pick_victim(sender, vertex.header.round)
        if sender != self._leader or now_s >= self._ends_s:
            return 0.0
        if isinstance(message, Offer | Ack):
            return 0.0  # It is the certificate that shows a vertex.
        round = vertex.header.round if vertex else isinstance(message, Certified) and message.round
        early = round in self._hidden
        return max(
            0.0, (self._shown_s if early and receiver in self._chosen else self._ends_s) - now_s
        )

    def _pick_victim(self, sender: int, round: int) -> None:
        cluster, host = self._cluster, self._cluster.hosts[sender]
        if not (host.node and host.node.driver):
            return
        epoch, consensus = host.node.driver.epoch, host.consensus
        for slot in islice(cluster.rule.slots(consensus.dag.cursor), 3):
            if slot.round != round or cluster.leader(epoch, slot) != consensus.me:
                continue
            random, delay_s = cluster.world.random, cluster.network.mean_delay_s
            others = [cluster.numbers[key] for key in epoch.indices if key != host.key]
            self._leader, self._hidden = sender, range(round, slot.support_rounds[0])
            self._chosen = random.sample(others, epoch.committee.support - 1)
            self._shown_s = cluster.world.now_s + delay_s * (
                len(self._hidden) - random.uniform(1, 1.5)
            )
            self._ends_s = cluster.world.now_s + delay_s * random.uniform(8, 20)
            cluster.world.marks["ambush"] += 1
