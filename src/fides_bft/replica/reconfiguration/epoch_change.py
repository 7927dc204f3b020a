"""A member's part in ending the latest epoch: through its log, or by unanimous recovery."""

import math

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.errors import ProtocolError
from fides_bft.membership.chain import EpochCertificate, EpochVote, vote_statement
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.execution.app_host import AppHost
from fides_bft.replica.ports import PeerMessage, Ports
from fides_bft.replica.reconfiguration.auto_voter import AutoVoter
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.replica.reconfiguration.readmissions import Readmissions
from fides_bft.replica.reconfiguration.recovery_driver import RecoveryDriver
from fides_bft.replica.reconfiguration.unanimous_recovery import Situation
from fides_bft.replica.version1.recovery_driver import Version1RecoveryDriver
from fides_bft.replica.version1.upgrade import UpgradeVoter
from fides_bft.wire import version1

_SPENT = codec.Decoder(int)
_SPENT_FILE = "spent"


class EpochChange:
    def __init__(
        self,
        ports: Ports,
        epoch_store: EpochStore,
        app_host: AppHost,
        readmissions: Readmissions,
        upgrade: UpgradeVoter,
        driver: EpochDriver,
    ) -> None:
        self._ports = ports
        self._epoch_store = epoch_store
        self._app_host = app_host
        self._readmissions = readmissions
        self._upgrade = upgrade
        self._driver = driver
        self._epoch = epoch = driver.epoch
        self._auto_voter = AutoVoter(ports, epoch)
        is_blank = driver.dag_store.signed is None and driver.dag_store.top == 0
        self.recovery_driver = (
            Version1RecoveryDriver(ports, epoch_store.record_files, epoch)
            if version1.applies_to(epoch)
            else RecoveryDriver(ports, epoch_store.record_files, epoch, is_blank)
        )
        self._votes: dict[bytes, EpochVote] = {}
        self.voted_for: Epoch | None = None
        self._asked_at = -1
        self._away_since_s = math.inf
        self._was_spent = epoch.number in epoch_store.record_files.read(_SPENT_FILE, _SPENT)

    def receive(self, peer: bytes, message: PeerMessage) -> None:
        if peer not in self._epoch.indices:
            return
        if not isinstance(message, EpochVote):
            self.recovery_driver.receive(peer, message)
        elif message.epoch == self._epoch.number:
            if not crypto.verify(peer, vote_statement(message.successor), message.signature):
                raise ProtocolError("an epoch vote's signature is wrong")
            self._votes[peer] = message

    def share(self, peer: bytes) -> None:
        self._upgrade.share(peer)
        for message in (self._readmissions.own, self._votes.get(self._ports.identity.key)):
            if message:
                self._ports.outbox.send(peer, message)
        self.recovery_driver.share(peer)

    def poll(self, now_s: float, clock_ms: int) -> bool:
        """Call between batches. Returns whether the protocol has more to do."""
        governance, progress = self._app_host.governance, self._app_host.progress
        consensus = self._driver.consensus
        if self._epoch.charter.restart == "rejoin":
            self._poll_recovery(now_s, clock_ms)
        if successor := governance.successor or self.recovery_driver.successor(progress):
            self._vote_for(successor)
            return False
        # While nothing commits, what we last asked for is still in the mempool.
        if consensus.has_ended or (progress.position == self._asked_at and consensus.mempool):
            return False
        asked = self._upgrade.requests(self._driver, self._auto_voter, progress.position, now_s)
        if consensus.can_sign and (governance.pending_changes or self._readmissions.verified):
            asked += self._auto_voter.requests(
                governance, self._readmissions.verified, progress.position, now_s
            )
        for request in asked:
            self._asked_at = progress.position
            consensus.mempool.add(request)
        return bool(asked)

    def _poll_recovery(self, now_s: float, clock_ms: int) -> None:
        app_host, is_spent = self._app_host, self._is_spent(now_s)
        self._readmissions.poll(self._epoch, is_spent, now_s, clock_ms)
        now = Situation(
            app_host.progress,
            app_host.governance.successor is not None,
            is_spent or self._has_restarted(),
            self._readmissions.verified,
            self._auto_voter.deal,
            now_s,
        )
        self.recovery_driver.poll(now, is_spent)

    def _has_restarted(self) -> bool:
        """Our enclave is then lost, whether or not anyone accepts the new one."""
        identity, me = self._ports.enclave.identity, self._ports.identity.key
        is_another = identity and identity.signing_key != self._epoch.member(me).enclave_key
        return bool(is_another) or me in self._readmissions.verified

    def _is_spent(self, now_s: float) -> bool:
        """Whether our enclave counts as lost though it has not restarted: we have lost a vertex or
        a prepare, or it stays away while others are lost. That holds for the rest of the epoch,
        since peers may have acted on our word.
        """
        consensus = self._driver.consensus
        if self._ports.enclave.identity or not (
            self._readmissions.verified or self.recovery_driver.has_lost_peers
        ):
            self._away_since_s = math.inf
        else:
            self._away_since_s = min(self._away_since_s, now_s)
        is_away = now_s - self._away_since_s > limits.SILENCE_S
        is_useless = self.recovery_driver.only_follows or (
            consensus.can_sign and consensus.sits_out
        )
        if not self._was_spent and (is_away or is_useless):
            self._epoch_store.record_files.write({_SPENT_FILE: self._epoch.number})
            self._was_spent = True
        return self._was_spent

    def _vote_for(self, successor: Epoch) -> None:
        signer = self._ports.identity
        if self.voted_for is None:
            # No enclave may be left to sign ours again.
            self._driver.dag_store.append([], sync=True)
            signature = signer.sign(vote_statement(successor.digest))
            own = EpochVote(self._epoch.number, successor.digest, signature)
            self.voted_for, self._votes[signer.key] = successor, own
            self._ports.outbox.send(None, own)
        matching = {
            key: heard.signature
            for key, heard in self._votes.items()
            if heard.successor == self.voted_for.digest
        }
        if certificate := EpochCertificate.of(self._epoch, self.voted_for, matching):
            self._epoch_store.learn([certificate])
