"""A replica's votes that need no operator: to readmit an enclave, and that it is ready."""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec, crypto, versions
from fides_bft.enclave.calls import Dealing
from fides_bft.errors import EnclaveRefused
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.membership.seeding import Seed, Seeding
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.governance import Governance
from fides_bft.wire.governance import Approve, Command, ReadyVote
from fides_bft.wire.requests import Kind, Request
from fides_bft.wire.version1 import Upgrade


def governance_request(
    signer: crypto.Signer, cluster: bytes, command: Command | Upgrade, since: int
) -> Request:
    commands = codec.encode([codec.encode(command)])
    request = Request(signer.key, bytes(16), 0, since, Kind.GOVERNANCE, commands, b"")
    return replace(request, signature=signer.sign(request.statement(cluster)))


class AutoVoter:
    def __init__(self, ports: Ports, epoch: Epoch) -> None:
        self._ports = ports
        self._epoch = epoch
        self._asked_s: dict[tuple[type, bytes], float] = {}

    def requests(
        self, governance: Governance, verified: Mapping[bytes, Member], position: int, now_s: float
    ) -> Iterator[bytes]:
        """Signed requests for our mempool. Call it only while our enclave can sign."""
        me, epoch = self._ports.identity.key, self._epoch
        self._asked_s = {k: s for k, s in self._asked_s.items() if now_s - s < limits.ASK_AGAIN_S}
        for member in verified.values():
            change = ConfigChange.readmitting(member)
            pending = governance.pending_changes.get(change.id)
            if not (pending and me in pending.approvals) and self._is_due(Approve, change, now_s):
                yield self.signed(
                    governance.sequenced(epoch, me, Approve(change, epoch.policy)), position
                )
        for id, pending in governance.pending_changes.items():
            change = pending.change
            if not pending.is_approved(epoch) or me in pending.ready or me in change.remove:
                continue
            if change.protocol > versions.LATEST:
                continue
            if self._is_due(ReadyVote, change, now_s) and (
                seed := self.deal(change.seeding(epoch))
            ):
                yield self.signed(
                    governance.sequenced(epoch, me, ReadyVote(epoch.number, id, seed)), position
                )

    def signed(self, command: Command | Upgrade, position: int) -> bytes:
        request = governance_request(self._ports.identity, self._epoch.cluster, command, position)
        return codec.encode(request)

    def deal(self, seeding: Seeding) -> Seed | None:
        ports = self._ports
        try:
            return seeding.make(ports.identity, lambda deal: ports.enclave.ask(deal, Dealing))
        except EnclaveRefused as error:
            ports.logger.warning("not dealing a seed: %s", error)
            return None

    def _is_due(self, kind: type, change: ConfigChange, now_s: float) -> bool:
        is_due = (kind, change.id) not in self._asked_s
        self._asked_s.setdefault((kind, change.id), now_s)
        return is_due
