"""A member's part in ending the latest epoch: through its log, or by resumption."""

import math

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.errors import ProtocolError
from fides_bft.membership.chain import Endorsement, Handover, endorsement
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import Term
from fides_bft.replica.execution.app_host import Machine
from fides_bft.replica.ports import PeerMessage, Ports
from fides_bft.replica.reconfiguration.auto_voter import Delegate
from fides_bft.replica.reconfiguration.epoch_store import Annals
from fides_bft.replica.reconfiguration.readmissions import Lobby
from fides_bft.replica.reconfiguration.recovery_driver import Resumer
from fides_bft.replica.reconfiguration.unanimous_recovery import Situation
from fides_bft.replica.version1.recovery_driver import Version1Resumer
from fides_bft.replica.version1.upgrade import UpgradeVoter
from fides_bft.wire import version1

_SPENT = codec.Decoder(int)
_SPENT_FILE = "spent"


class Succession:
    def __init__(
        self,
        ports: Ports,
        annals: Annals,
        machine: Machine,
        lobby: Lobby,
        upgrade: UpgradeVoter,
        term: Term,
    ) -> None:
        self._ports = ports
        self._annals = annals
        self._machine = machine
        self._lobby = lobby
        self._upgrade = upgrade
        self._term = term
        self._epoch = epoch = term.epoch
        self._delegate = Delegate(ports, epoch)
        is_blank = term.journal.signed is None and term.journal.top == 0
        self.resumer = (
            Version1Resumer(ports, annals.slips, epoch)
            if version1.rules(epoch)
            else Resumer(ports, annals.slips, epoch, is_blank)
        )
        self._endorsements: dict[bytes, Endorsement] = {}
        self.endorsed: Epoch | None = None
        self._asked_at = -1
        self._away_since_s = math.inf
        self._was_spent = epoch.number in annals.slips.read(_SPENT_FILE, _SPENT)

    def hear(self, peer: bytes, message: PeerMessage) -> None:
        if peer not in self._epoch.seats:
            return
        if not isinstance(message, Endorsement):
            self.resumer.hear(peer, message)
        elif message.epoch == self._epoch.number:
            if not crypto.verify(peer, endorsement(message.successor), message.signature):
                raise ProtocolError("an endorsement's signature is wrong")
            self._endorsements[peer] = message

    def share(self, peer: bytes) -> None:
        self._upgrade.share(peer)
        for message in (self._lobby.own, self._endorsements.get(self._ports.identity.key)):
            if message:
                self._ports.outbox.send(peer, message)
        self.resumer.share(peer)

    def poll(self, now_s: float, clock_ms: int) -> bool:
        """Call between batches. Returns whether the protocol has more to do."""
        council, progress = self._machine.council, self._machine.progress
        consensus = self._term.consensus
        if self._epoch.charter.restart == "rejoin":
            self._resume(now_s, clock_ms)
        if successor := council.successor or self.resumer.successor(progress):
            self._endorse(successor)
            return False
        # While nothing commits, what we last asked for is still in the backlog.
        if consensus.has_ended or (progress.position == self._asked_at and consensus.backlog):
            return False
        asked = self._upgrade.requests(self._term, self._delegate, progress.position, now_s)
        if consensus.is_seated and (council.motions or self._lobby.vetted):
            asked += self._delegate.requests(council, self._lobby.vetted, progress.position, now_s)
        for request in asked:
            self._asked_at = progress.position
            consensus.backlog.add(request)
        return bool(asked)

    def _resume(self, now_s: float, clock_ms: int) -> None:
        machine, is_spent = self._machine, self._is_spent(now_s)
        self._lobby.poll(self._epoch, is_spent, now_s, clock_ms)
        now = Situation(
            machine.progress,
            machine.council.successor is not None,
            is_spent or self._has_restarted(),
            self._lobby.vetted,
            self._delegate.deal,
            now_s,
        )
        self.resumer.poll(now, is_spent)

    def _has_restarted(self) -> bool:
        """Our enclave is then lost, whether or not anyone accepts the new one."""
        identity, me = self._ports.enclave.identity, self._ports.identity.key
        is_another = identity and identity.signing_key != self._epoch.member(me).enclave_key
        return bool(is_another) or me in self._lobby.vetted

    def _is_spent(self, now_s: float) -> bool:
        """Whether our enclave counts as lost though it has not restarted: we have lost a vertex or
        a prepare, or it stays away while others are lost. That holds for the rest of the epoch,
        since peers may have acted on our word.
        """
        consensus = self._term.consensus
        if self._ports.enclave.identity or not (self._lobby.vetted or self.resumer.has_lost_peers):
            self._away_since_s = math.inf
        else:
            self._away_since_s = min(self._away_since_s, now_s)
        is_away = now_s - self._away_since_s > limits.SILENCE_S
        is_useless = self.resumer.only_follows or (consensus.is_seated and consensus.sits_out)
        if not self._was_spent and (is_away or is_useless):
            self._annals.slips.write({_SPENT_FILE: self._epoch.number})
            self._was_spent = True
        return self._was_spent

    def _endorse(self, successor: Epoch) -> None:
        signer = self._ports.identity
        if self.endorsed is None:
            self._term.journal.append([], sync=True)  # No enclave may be left to sign ours again.
            signature = signer.sign(endorsement(successor.digest))
            own = Endorsement(self._epoch.number, successor.digest, signature)
            self.endorsed, self._endorsements[signer.key] = successor, own
            self._ports.outbox.send(None, own)
        matching = {
            key: heard.signature
            for key, heard in self._endorsements.items()
            if heard.successor == self.endorsed.digest
        }
        if handover := Handover.of(self._epoch, self.endorsed, matching):
            self._annals.learn([handover])
