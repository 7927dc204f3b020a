"""What hostile hosts try against epochs: to change one alone, and to speak twice in one."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus.messages import Status
from fides_bft.consensus.vertex import Vertex
from fides_bft.enclave.calls import Dealing, Entered, SignedHeader, SignVertex
from fides_bft.errors import EnclaveRefused
from fides_bft.membership.card import Card
from fides_bft.membership.chain import EpochCertificate, Epochs, EpochVote, vote_statement
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import ListedClient
from fides_bft.replica.ports import PeerMessage
from fides_bft.replica.reconfiguration.unanimous_recovery import RecoveryStatus
from fides_bft.replica.version1.unanimous_recovery import PromiseStatus
from fides_bft.sim.attacks import Attack
from fides_bft.sim.enclave import SimEnclave
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.wire.governance import Approve, ReadyVote


class UnilateralChange(Attack):
    """Casts both votes for a change of its own, and shows an epoch that only its kind signed."""

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        node = self.host.node
        if isinstance(message, PromiseStatus | RecoveryStatus):
            return [replace(message, position=self.random.choice((0, message.position, 2**62)))]
        if not (node and node.driver and isinstance(message, Status) and self.world.chance(0.3)):
            return [message]
        epoch = node.driver.epoch
        change = ConfigChange(
            add_clients=(ListedClient("usurper", crypto.digest("usurper"), "admin"),)
        )
        own, enclave = self.cluster.identities[self.host.index], self.host.enclave
        if not (
            dealing := change.seeding(epoch).make(own, lambda deal: enclave.ask(deal, Dealing))
        ):
            return [message]
        self.host.address_governance(Approve(change, epoch.policy))
        self.host.address_governance(ReadyVote(epoch.number, change.id, dealing))
        false = change.successor(epoch, dealing, node.progress, resumed=self.world.chance(0.5))
        signers = self.cluster.identities[: self.cluster.scenario.hostile]
        signatures = {signer.key: signer.sign(vote_statement(false.digest)) for signer in signers}
        self.world.marks["coup"] += 1
        return [
            message,
            EpochVote(epoch.number, false.digest, signatures[self.host.key]),
            Epochs((EpochCertificate(false, *epoch.tally(signatures)),)),
        ]


class Cloning(Attack):
    """Under `rejoin`, starts a second enclave beside the first. It has that one sign twins, and
    shows its card to some peers, as if the first were lost. Under `sealed` this would work.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._clone: SimEnclave | None = None

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        node = self.host.node
        if (
            not (node and node.driver and isinstance(message, Vertex))
            or message is not self.host.last_vertex
            or self.host.enclave.keys.sealed
        ):
            return [message]
        epoch, clone, owner = (
            node.driver.epoch,
            self._clone,
            self.cluster.identities[self.host.index],
        )
        if clone is None or clone.core.identity.signing_key in epoch.committee.enclave_keys:
            clone = self._clone = SimEnclave(self.world, owner, epoch.charter)
        with suppress(EnclaveRefused):
            clone.ask(epoch.entry_for(self.host.key), Entered)
            raise Violation(
                Failure.BREACH, "a clone entered the epoch of the enclave that it was cloned from"
            )
        sent: list[PeerMessage] = [*self._twins(message), message]
        if self.world.chance(0.05) and (evidence := clone.evidence(epoch.digest)):
            card = Card(
                epoch.member(self.host.key).name, "", epoch.digest, clone.core.identity, evidence
            )
            sent.append(card.signed_by(owner, epoch.charter))
            self.world.marks["false card"] += 1
        return sent

    def _twins(self, vertex: Vertex) -> list[Vertex]:
        """From the first enclave, told that its epoch has begun anew."""
        node, header, enclave = self.host.node, vertex.header, self.host.enclave
        if not (node and node.driver):
            return []
        dag, body = node.driver.consensus.dag, replace(vertex.body, payload=(b"twin",))
        parents = [dag.get((header.round - 1, s)) for s in bits(unpack_mask(header.parents))]
        quorum = tuple(parent.header for parent in parents if parent)
        try:
            enclave.ask(node.driver.epoch.entry_for(self.host.key), Entered)
            answer = enclave.ask(SignVertex(header.round - 1, quorum, body.digest()), SignedHeader)
        except EnclaveRefused:
            self.world.marks["twin refused"] += 1
            return []
        return [Vertex(answer.header, body)] if answer else []
