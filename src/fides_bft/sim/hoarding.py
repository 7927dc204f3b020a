"""Hostile hosts in the council: they misuse others' approvals, and the right to be readmitted."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from fides_bft.base import codec
from fides_bft.errors import ProtocolError
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import Change
from fides_bft.replica.ports import PeerMessage
from fides_bft.replica.reconfiguration.auto_voter import council_request
from fides_bft.sim.attacks import Attack
from fides_bft.sim.consent import Readmissions
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.host import Host, vertex_in
from fides_bft.wire import requests
from fides_bft.wire.governance import Approve, Sequenced, sequenced
from fides_bft.wire.requests import Kind, Request

_SEQUENCED = codec.Decoder(Sequenced)


def command_in(request: Request) -> Sequenced:
    return codec.decode(_SEQUENCED, codec.decode(requests.COMMANDS, request.commands)[0])


def council_requests_in(message: object) -> Iterator[Request]:
    vertex = vertex_in(message)
    for encoded in vertex.body.payload if vertex else ():
        with suppress(ProtocolError):
            if (request := codec.decode(requests.REQUEST, encoded)).kind == Kind.COUNCIL:
                yield request


class Hoarding(Attack):
    """Holds back the council requests that it is given, copies those that it sees, and proposes
    them later. It backs whatever is pending, also in its own time.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._holds = self.random.choice((0.5, 1))
        self._held: list[tuple[Request, Callable[[], bool]]] = []
        self._backs_from: dict[bytes, int] = {}
        """The epoch from which it backs each change."""
        self.stage.later(1, 3, self._act)

    def admits(self, request: Request) -> bool:
        is_anothers = request.kind == Kind.COUNCIL and request.client != self.host.key
        if is_held := is_anothers and self.world.chance(self._holds):
            self._held.append((request, self._moment_for(request)))
            if isinstance(command := command_in(request).command, Approve):
                self._backs_from[command.change.id] = 0
            self.world.marks["held council request"] += 1
        return not is_held

    def overhear(self, message: PeerMessage) -> None:
        self._held += [(request, self._moment()) for request in council_requests_in(message)]

    def _moment_for(self, request: Request) -> Callable[[], bool]:
        """Mostly when all but its number is current, or all but its epoch."""
        if self.world.chance(0.2):
            return self._moment()
        given, in_same_epoch = command_in(request), self.world.chance(0.6)

        def is_due() -> bool:
            node, epoch = self.host.node, self.host.anchor
            now = node and node.council.sequenced(epoch, request.client, given.command)
            if not isinstance(now, Sequenced):
                return False
            if now.epoch == given.epoch:
                return in_same_epoch and now.number > given.number
            return now.number == given.number

        return is_due

    def _moment(self) -> Callable[[], bool]:
        """After a while, or after some changes of epoch."""
        if self.world.chance(0.5):
            wait_s = self.random.choice((0, 20, 50)) * self.stage.network.mean_delay_s
            due_s = self.world.now_s + wait_s
            return lambda: self.world.now_s >= due_s
        number = self.host.anchor.number + self.random.choice((1, 1, 2))
        return lambda: self.host.anchor.number >= number

    def _act(self) -> None:
        host, node = self.host, self.host.node
        self.stage.later(1, 3, self._act)
        if node is None:
            return
        for request, is_due in self._held:
            if is_due():
                Host.submit(host, request, lambda *_: None)
        self._held = [held for held in self._held if not held[1]()]
        motions, number = node.council.motions, host.anchor.number
        for id in motions:
            self._backs_from.setdefault(id, number + self.world.chance(0.7))
        unbacked = (motion for motion in motions.values() if host.key not in motion.approvals)
        due = [motion for motion in unbacked if self._backs_from[motion.change.id] <= number]
        if due:
            host.address_council(Approve(self.random.choice(due).change, host.anchor.policy))


class Rotation(Attack):
    """Under `rejoin`, has itself readmitted in every epoch. It shows each card to one peer only,
    and keeps an enclave for each, so that none sees it change.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._enclaves: dict[Host, SimEnclave] = {}
        Readmissions(self.stage)
        self.stage.later(1, 10, partial(self._apply, -1))

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        return [] if isinstance(message, Card) else [message]

    def _apply(self, last_epoch: int) -> None:
        stage, epoch = self.stage, self.stage.oracle.latest
        peers = [host for host in stage.members() if host.is_correct]
        peer, owner = peers[epoch.number % len(peers)], stage.identities[self.host.index]
        if epoch.number > last_epoch and (node := peer.node) and peer.anchor == epoch:
            if peer not in self._enclaves:
                self._enclaves[peer] = SimEnclave(self.world, owner, epoch.charter)
            enclave, name = self._enclaves[peer], epoch.member(owner.key).name
            if not node.trouble(self.world.now_s) and (evidence := enclave.evidence(epoch.digest)):
                card = Card(name, "", epoch.digest, enclave.core.identity, evidence)
                card = card.signed_by(owner, epoch.charter)
                change = Change.readmitting(card.vet(epoch.policy, epoch.charter, 0))
                command = sequenced(epoch, 0, Approve(change, epoch.policy))
                request = council_request(owner, epoch.cluster, command, node.progress.position)
                Host.transmit(self.host, peer.index, card)
                peer.submit(request, lambda *_: None)
                last_epoch = epoch.number
        stage.later(1, 2, partial(self._apply, last_epoch))
