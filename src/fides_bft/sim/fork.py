"""Once a cluster has grown, f+1 keys of its earlier epoch fork a member that missed the end of it.

That member is then beyond help, and answers in good faith. The thieves hold no more than the grown
cluster's f keys, so a client that knows the grown cluster must not be misled.
"""

from fides_bft.enclave.calls import Dealing
from fides_bft.membership.chain import Epochs, Handover, endorsement
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim.hoarding import command_in, council_requests_in
from fides_bft.sim.host import Host
from fides_bft.sim.stage import Stage
from fides_bft.wire.governance import Second
from fides_bft.wire.requests import Reply, Request, Route


class Fork:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._epoch = epoch = stage.oracle.latest
        chosen = stage.world.random.sample(stage.members(), epoch.committee.faults + 2)
        self.victim, *self._thieves = chosen
        stage.network.schedules[Fork] = self._watch
        self._try()

    def end(self) -> None:
        if self.victim.is_forked:
            self.victim.crash(cut_power=False)
            self._stage.unreliable.append(self.victim)

    def _watch(self, sender: int, receiver: int, message: object) -> float:
        """The victim hears nothing more once the others can close the epoch without it."""
        stage, victim = self._stage, self.victim
        for request in council_requests_in(message) if sender == victim.index else ():
            if isinstance(command_in(request).command, Second):
                stage.network.cut |= {(host.index, victim.index) for host in stage.hosts}
        return 0.0

    def _try(self) -> None:
        stage, old, victim = self._stage, self._epoch, self.victim
        node, latest = victim.node, stage.oracle.latest
        if not (
            node
            and node.annals.latest == old
            and node.council.successor is None
            and len(self._thieves) <= latest.committee.faults
            and all(client.epoch == latest for client in stage.clients)
        ):
            stage.later(1, 10, self._try)
            return
        # With the newcomers listed as clients, the victim's approval of them does not carry over.
        newcomers = (member for member in latest.members if member.key not in old.seats)
        clients = tuple(ListedClient(member.name, member.key, "read") for member in newcomers)
        alone = Change(tuple(key for key in old.seats if key != victim.key), add_clients=clients)
        dealer = self._thieves[0]
        signers = [stage.identities[thief.index] for thief in self._thieves]
        seed = alone.seeding(old).make(signers[0], lambda deal: dealer.enclave.ask(deal, Dealing))
        if seed is None:
            return
        false = alone.successor(old, seed, node.progress)
        signatures = {signer.key: signer.sign(endorsement(false.digest)) for signer in signers}
        stage.network.isolate(victim.index, range(len(stage.hosts)))
        victim.is_correct, victim.is_forked = False, True
        victim.receive(dealer, Epochs((Handover(false, *old.tally(signatures)),)))
        stage.on_request.append(self._relay)
        stage.on_reply.append(self._echo)
        stage.world.marks["fork"] += 1

    def _relay(self, host: Host, request: Request) -> None:
        if host in self._thieves:
            self.victim.submit(request, lambda *_: None)

    def _echo(self, host: Host, route: Route, reply: Reply) -> None:
        for client in self._stage.clients if host is self.victim else ():
            for thief in self._thieves if client.route == route else ():
                client.deliver(thief.index, reply)
                self._stage.world.marks["reply from a fork"] += 1
