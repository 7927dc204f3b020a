"""Hostile hosts in governance: they misuse others' approvals, and the right to be readmitted."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from fides_bft.base import codec
from fides_bft.errors import ProtocolError
from fides_bft.membership.card import Card
from fides_bft.membership.config_change import ConfigChange
from fides_bft.replica.ports import PeerMessage
from fides_bft.replica.reconfiguration.auto_voter import governance_request
from fides_bft.sim.attacks import Attack
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.epoch_checks import ReadmissionCheck
from fides_bft.sim.host import Host, vertex_in
from fides_bft.wire import requests
from fides_bft.wire.governance import Approve, Sequenced, sequenced
from fides_bft.wire.requests import Kind, Request

_SEQUENCED = codec.Decoder(Sequenced)


def command_in(request: Request) -> Sequenced:
    return codec.decode(_SEQUENCED, codec.decode(requests.COMMANDS, request.commands)[0])


def governance_requests_in(message: object) -> Iterator[Request]:
    vertex = vertex_in(message)
    for encoded in vertex.body.payload if vertex else ():
        with suppress(ProtocolError):
            if (request := codec.decode(requests.REQUEST, encoded)).kind == Kind.GOVERNANCE:
                yield request


class Hoarding(Attack):
    """Holds back governance requests that it is given, copies those that it sees, and proposes
    them later. It backs whatever is pending, also in its own time.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._holds = self.random.choice((0.5, 1))
        self._held: list[tuple[Request, Callable[[], bool]]] = []
        self._backs_from: dict[bytes, int] = {}
        """The epoch from which it backs each change."""
        self.cluster.later(1, 3, self._act)

    def admits(self, request: Request) -> bool:
        is_anothers = request.kind == Kind.GOVERNANCE and request.client != self.host.key
        if is_held := is_anothers and self.world.chance(self._holds):
            self._held.append((request, self._moment_for(request)))
            if isinstance(command := command_in(request).command, Approve):
                self._backs_from[command.change.id] = 0
            self.world.marks["held governance request"] += 1
        return not is_held

    def overhear(self, message: PeerMessage) -> None:
        self._held += [(request, self._moment()) for request in governance_requests_in(message)]

    def _moment_for(self, request: Request) -> Callable[[], bool]:
        """Mostly when all but its number is current, or all but its epoch."""
        if self.world.chance(0.2):
            return self._moment()
        given, in_same_epoch = command_in(request), self.world.chance(0.6)

        def is_due() -> bool:
            node, epoch = self.host.node, self.host.trusted_epoch
            now = node and node.governance.sequenced(epoch, request.client, given.command)
            if not isinstance(now, Sequenced):
                return False
            if now.epoch == given.epoch:
                return in_same_epoch and now.number > given.number
            return now.number == given.number

        return is_due

    def _moment(self) -> Callable[[], bool]:
        """After a while, or after some changes of epoch."""
        if self.world.chance(0.5):
            wait_s = self.random.choice((0, 20, 50)) * self.cluster.network.mean_delay_s
            due_s = self.world.now_s + wait_s
            return lambda: self.world.now_s >= due_s
        number = self.host.trusted_epoch.number + self.random.choice((1, 1, 2))
        return lambda: self.host.trusted_epoch.number >= number

    def _act(self) -> None:
        host, node = self.host, self.host.node
        self.cluster.later(1, 3, self._act)
        if node is None:
            return
        for request, is_due in self._held:
            if is_due():
                Host.submit(host, request, lambda *_: None)
        self._held = [held for held in self._held if not held[1]()]
        pending_changes, number = node.governance.pending_changes, host.trusted_epoch.number
        for id in pending_changes:
            self._backs_from.setdefault(id, number + self.world.chance(0.7))
        unbacked = (
            pending_change
            for pending_change in pending_changes.values()
            if host.key not in pending_change.approvals
        )
        due = [
            pending_change
            for pending_change in unbacked
            if self._backs_from[pending_change.change.id] <= number
        ]
        if due:
            host.address_governance(
                Approve(self.random.choice(due).change, host.trusted_epoch.policy)
            )


class Rotation(Attack):
    """Under `rejoin`, has itself readmitted in every epoch. It shows each card to one peer only,
    and keeps an enclave for each, so that none sees it change.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._enclaves: dict[Host, SimEnclave] = {}
        ReadmissionCheck(self.cluster)
        self.cluster.later(1, 10, partial(self._apply, -1))

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        return [] if isinstance(message, Card) else [message]

    def _apply(self, last_epoch: int) -> None:
        cluster, epoch = self.cluster, self.cluster.oracle.latest
        peers = [host for host in cluster.members() if host.is_correct]
        peer, owner = peers[epoch.number % len(peers)], cluster.identities[self.host.index]
        if epoch.number > last_epoch and (node := peer.node) and peer.trusted_epoch == epoch:
            if peer not in self._enclaves:
                self._enclaves[peer] = SimEnclave(self.world, owner, epoch.charter)
            enclave, name = self._enclaves[peer], epoch.member(owner.key).name
            if not node.unready_reason(self.world.now_s) and (
                evidence := enclave.evidence(epoch.digest)
            ):
                card = Card(name, "", epoch.digest, enclave.core.identity, evidence)
                card = card.signed_by(owner, epoch.charter)
                change = ConfigChange.readmitting(card.verify(epoch.policy, epoch.charter, 0))
                command = sequenced(epoch, 0, Approve(change, epoch.policy))
                request = governance_request(owner, epoch.cluster, command, node.progress.position)
                Host.transmit(self.host, peer.index, card)
                peer.submit(request, lambda *_: None)
                last_epoch = epoch.number
        cluster.later(1, 2, partial(self._apply, last_epoch))
