"""The chain of epochs as one replica holds it: on its disk, and shared with its peers."""

from collections.abc import Iterable

from fides_bft.base import codec, crypto
from fides_bft.errors import Halt, ProtocolError
from fides_bft.membership.chain import Chain, EpochCertificate, EpochVote, vote_statement
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.replica.ports import EpochRange, Ports
from fides_bft.storage import file_header
from fides_bft.storage.dag_stores import file_owner
from fides_bft.storage.disk import Disk
from fides_bft.storage.record_files import RecordFiles

_EPOCH_CERTIFICATE = codec.Decoder(EpochCertificate)


def stored_epochs(disk: Disk, cluster: bytes, identity: crypto.Signer) -> list[EpochCertificate]:
    return RecordFiles(disk, file_owner(cluster, identity)).read("epoch-", _EPOCH_CERTIFICATE)


class EpochStore:
    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self.trusted_epoch = ports.trusted_epoch
        """The last epoch that this replica has entered, in this run or an earlier one."""
        self.chain = Chain(self.trusted_epoch)
        self.versions: dict[bytes, int] = {}
        """The protocol version of our last link to each peer."""
        self.claimed: dict[bytes, int] = {}
        """The latest epoch that each peer says it knows."""
        self.record_files = RecordFiles(
            ports.disk, file_owner(self.trusted_epoch.cluster, ports.identity)
        )
        stored = self.record_files.read("epoch-", _EPOCH_CERTIFICATE)
        try:
            self.chain.learn(stored)
        except ProtocolError as error:
            where = ports.disk.describe("epoch-*")
            raise Halt(f"{where} and cluster.toml disagree ({error}): find out why") from None
        if all(certificate.epoch != self.chain.earliest for certificate in stored):
            self._store([self.chain.earliest.number])
        self._list_peers()

    @property
    def latest(self) -> Epoch:
        return self.chain.latest

    @property
    def known_range(self) -> EpochRange:
        return EpochRange(self.chain.earliest.number, self.latest.number)

    def is_behind(self, peer: bytes) -> bool:
        return self.claimed.get(peer, 0) > self.latest.number

    def learn(self, certificates: Iterable[EpochCertificate]) -> None:
        before = self.known_range
        try:
            self.chain.learn(certificates)
        finally:  # A page may be sound at first and forged later.
            if self.known_range != before:
                self._record(before)

    def answer(self, peer: bytes, theirs: EpochRange) -> None:
        for page in (self.chain.after(theirs.latest), self.chain.before(theirs.earliest)):
            if page:
                self._ports.outbox.send(peer, page)
        earliest = self.chain.earliest
        if earliest.number == theirs.latest + 1:
            # We have lost its certificate, perhaps the only one. They can make another with this.
            signature = self._ports.identity.sign(vote_statement(earliest.digest))
            self._ports.outbox.send(peer, EpochVote(theirs.latest, earliest.digest, signature))

    def dropped(self, key: bytes, since: int) -> int:
        """The epoch after the last to list this key, or `since` if none from there on does."""
        for number in range(self.latest.number, max(since, self.chain.earliest.number) - 1, -1):
            if key in self.chain.certificate(number).epoch.parties:
                return number + 1
        return since

    def enter(self, epoch: Epoch) -> None:
        if epoch.number > self.trusted_epoch.number:
            numbers = range(self.trusted_epoch.number + 1, epoch.number + 1)
            self._ports.remember([self.chain.certificate(number).epoch for number in numbers])
            self.trusted_epoch = epoch
            self._list_peers()
            self._ports.outbox.membership_changed()

    def _record(self, before: EpochRange) -> None:
        now, outbox = self.known_range, self._ports.outbox
        older = (
            range(before.earliest, now.earliest - 1, -1) if now.earliest < before.earliest else ()
        )
        self._store([*older, *range(before.latest + 1, now.latest + 1)])
        self._list_peers()
        if page := self.chain.after(max(before.latest, now.latest - 1)):
            outbox.send(None, page)
            outbox.membership_changed()
        outbox.send(None, now)

    def _store(self, numbers: list[int]) -> None:
        records: dict[str, object] = {f"epoch-{n:010}": self.chain.certificate(n) for n in numbers}
        self.record_files.write(records, file_header.version_for(self.latest.protocol))

    def _list_peers(self) -> None:
        # Until we have left an epoch, the only correct member to hold its end may be one that left.
        listed = {
            member.key: member for member in (*self.trusted_epoch.members, *self.latest.members)
        }
        listed.pop(self._ports.identity.key, None)
        self.peers: dict[bytes, Member] = listed
        for facts in (self.versions, self.claimed):
            for former in facts.keys() - listed.keys():
                del facts[former]
