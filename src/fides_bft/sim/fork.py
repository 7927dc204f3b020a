"""Once a cluster has grown, f+1 keys of its earlier epoch fork a member that missed the end of it.

That member is then beyond help, and answers in good faith. The thieves hold no more than the grown
cluster's f keys, so a client that knows the grown cluster must not be misled.
"""

from fides_bft.enclave.calls import Dealing
from fides_bft.membership.chain import EpochCertificate, Epochs, vote_statement
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.governance_attacks import command_in, governance_requests_in
from fides_bft.sim.host import Host
from fides_bft.wire.governance import ReadyVote
from fides_bft.wire.requests import Reply, Request, Route


class Fork:
    def __init__(self, cluster: SimCluster) -> None:
        self._cluster = cluster
        self._epoch = epoch = cluster.oracle.latest
        chosen = cluster.world.random.sample(cluster.members(), epoch.committee.faults + 2)
        self.victim, *self._thieves = chosen
        cluster.network.schedules[Fork] = self._watch
        self._try()

    def end(self) -> None:
        if self.victim.is_forked:
            self.victim.crash(cut_power=False)
            self._cluster.unreliable.append(self.victim)

    def _watch(self, sender: int, receiver: int, message: object) -> float:
        """The victim hears nothing more once the others can close the epoch without it."""
        cluster, victim = self._cluster, self.victim
        for request in governance_requests_in(message) if sender == victim.index else ():
            if isinstance(command_in(request).command, ReadyVote):
                cluster.network.cut |= {(host.index, victim.index) for host in cluster.hosts}
        return 0.0

    def _try(self) -> None:
        cluster, old, victim = self._cluster, self._epoch, self.victim
        node, latest = victim.node, cluster.oracle.latest
        if not (
            node
            and node.epoch_store.latest == old
            and node.governance.successor is None
            and len(self._thieves) <= latest.committee.faults
            and all(client.epoch == latest for client in cluster.clients)
        ):
            cluster.later(1, 10, self._try)
            return
        # With the newcomers listed as clients, the victim's approval of them does not carry over.
        newcomers = (member for member in latest.members if member.key not in old.indices)
        clients = tuple(ListedClient(member.name, member.key, "read") for member in newcomers)
        alone = ConfigChange(
            tuple(key for key in old.indices if key != victim.key), add_clients=clients
        )
        dealer = self._thieves[0]
        signers = [cluster.identities[thief.index] for thief in self._thieves]
        seed = alone.seeding(old).make(signers[0], lambda deal: dealer.enclave.ask(deal, Dealing))
        if seed is None:
            return
        false = alone.successor(old, seed, node.progress)
        signatures = {signer.key: signer.sign(vote_statement(false.digest)) for signer in signers}
        cluster.network.isolate(victim.index, range(len(cluster.hosts)))
        victim.is_correct, victim.is_forked = False, True
        victim.receive(dealer, Epochs((EpochCertificate(false, *old.tally(signatures)),)))
        cluster.on_request.append(self._relay)
        cluster.on_reply.append(self._echo)
        cluster.world.marks["fork"] += 1

    def _relay(self, host: Host, request: Request) -> None:
        if host in self._thieves:
            self.victim.submit(request, lambda *_: None)

    def _echo(self, host: Host, route: Route, reply: Reply) -> None:
        for client in self._cluster.clients if host is self.victim else ():
            for thief in self._thieves if client.route == route else ():
                client.deliver(thief.index, reply)
                self._cluster.world.marks["reply from a fork"] += 1
