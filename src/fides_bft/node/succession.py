"""A member's part in ending the latest epoch: through its log, or by resumption."""

import math

from fides_bft import codec, crypto, limits
from fides_bft.chain import Handover, endorsement
from fides_bft.epoch import Epoch
from fides_bft.errors import ProtocolError
from fides_bft.node.annals import Annals
from fides_bft.node.delegate import Delegate
from fides_bft.node.lobby import Lobby
from fides_bft.node.machine import Machine
from fides_bft.node.ports import Ports
from fides_bft.node.term import Term
from fides_bft.node.upgrade import UpgradeVoter
from fides_bft.replica.resumption import Endorsement, Promise, Resumption, Stance, Vacancy

_PROMISE = codec.Decoder(Promise)
_PROMISE_FILE = "promise"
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
        self._epoch = term.epoch
        self._delegate = Delegate(ports, term.epoch)
        promise = next(iter(annals.slips.read(_PROMISE_FILE, _PROMISE)), None)
        self.resumption = Resumption(term.epoch, ports.identity.key, promise)
        self._kept = self.resumption.promise
        self._endorsements: dict[bytes, Endorsement] = {}
        self._successor: Epoch | None = None
        self._away_since_s = math.inf
        self._was_spent = term.epoch.number in annals.slips.read(_SPENT_FILE, _SPENT)

    @property
    def last_position(self) -> float:
        last = self.resumption.last_position
        return math.inf if last is None else last

    def about_to_execute(self, position: int) -> None:
        self.resumption.about_to_execute(position)
        self._keep_promise()

    def hear(self, peer: bytes, message: Endorsement | Stance | Vacancy) -> None:
        if message.epoch != self._epoch.number or peer not in self._epoch.seats:
            return
        if isinstance(message, Stance):
            self.resumption.hear(peer, message)
        elif isinstance(message, Vacancy):
            self.resumption.vacant.add(peer)
        elif crypto.verify(peer, endorsement(message.successor), message.signature):
            self._endorsements[peer] = message
        else:
            raise ProtocolError("an endorsement's signature is wrong")

    def share(self, peer: bytes) -> None:
        self._upgrade.share(peer)
        own = self._endorsements.get(self._ports.identity.key)
        vacancy = Vacancy(self._epoch.number) if self._was_spent else None
        for message in (self._lobby.own or vacancy, self.resumption.stance, own):
            if message:
                self._ports.outbox.send(peer, message)

    def poll(self, now_s: float, clock_ms: int) -> bool:
        """Call between batches. Returns whether the protocol has more to do."""
        council, progress, consensus = (
            self._machine.council,
            self._machine.progress,
            self._term.consensus,
        )
        if self._epoch.charter.restart == "rejoin":
            self._lobby.poll(self._epoch, self._is_spent(now_s), now_s, clock_ms)
            self._resume()
        if successor := council.successor or self.resumption.successor(progress):
            self._endorse(successor)
            return False
        if consensus.has_ended:
            return False
        asked = self._upgrade.requests(self._term, self._delegate, progress.position, now_s)
        if consensus.is_seated and (council.motions or self._lobby.vetted):
            asked += self._delegate.requests(council, self._lobby.vetted, progress.position, now_s)
        for request in asked:
            consensus.backlog.add(request)
        return bool(asked)

    def _is_spent(self, now_s: float) -> bool:
        """Whether our enclave counts as lost though it has not restarted: it signed a vertex that
        we have lost, or it stays away while others await readmission. That holds for the rest of
        the epoch, since peers may have pledged on our word.
        """
        consensus = self._term.consensus
        if self._ports.enclave.identity or not self._lobby.vetted:
            self._away_since_s = math.inf
        else:
            self._away_since_s = min(self._away_since_s, now_s)
        is_away = now_s - self._away_since_s > limits.SILENCE_S
        if not self._was_spent and (is_away or (consensus.is_seated and consensus.sits_out)):
            self._annals.slips.write({_SPENT_FILE: self._epoch.number})
            self._was_spent = True
        if self._was_spent:
            self.resumption.vacant.add(self._ports.identity.key)
        return self._was_spent

    def _resume(self) -> None:
        resumption, machine = self.resumption, self._machine
        stance = resumption.stance
        may_vote = machine.council.successor is None
        resumption.poll(
            self._lobby.vetted, machine.progress.position, may_vote, self._delegate.deal
        )
        self._keep_promise()
        if resumption.stance != stance and resumption.stance:
            self._ports.outbox.send(None, resumption.stance)

    def _keep_promise(self) -> None:
        if self.resumption.promise != self._kept:
            self._annals.slips.write({_PROMISE_FILE: self.resumption.promise})
            self._kept = self.resumption.promise

    def _endorse(self, successor: Epoch) -> None:
        signer = self._ports.identity
        if self._successor is None:
            self._term.journal.append([], sync=True)  # No enclave may be left to sign ours again.
            signature = signer.sign(endorsement(successor.digest))
            own = Endorsement(self._epoch.number, successor.digest, signature)
            self._successor, self._endorsements[signer.key] = successor, own
            self._ports.outbox.send(None, own)
        matching = {
            key: heard.signature
            for key, heard in self._endorsements.items()
            if heard.successor == self._successor.digest
        }
        if handover := Handover.of(self._epoch, self._successor, matching):
            self._annals.learn([handover])
