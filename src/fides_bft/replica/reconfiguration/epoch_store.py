"""The chain of epochs as one replica holds it: on its disk, and shared with its peers."""

from collections.abc import Iterable

from fides_bft.base import codec, crypto
from fides_bft.errors import Halt, ProtocolError
from fides_bft.membership.chain import Chain, Endorsement, Handover, endorsement
from fides_bft.membership.epoch import Epoch, Member
from fides_bft.replica.ports import Ports, Span
from fides_bft.storage import file_header
from fides_bft.storage.dag_stores import journal_owner
from fides_bft.storage.disk import Disk
from fides_bft.storage.record_files import Slips

_HANDOVER = codec.Decoder(Handover)


def stored_epochs(disk: Disk, cluster: bytes, identity: crypto.Signer) -> list[Handover]:
    return Slips(disk, journal_owner(cluster, identity)).read("epoch-", _HANDOVER)


class Annals:
    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self.anchor = ports.anchor
        """The last epoch that this replica has entered, in any of its lives."""
        self.chain = Chain(self.anchor)
        self.versions: dict[bytes, int] = {}
        """The protocol version of our last link to each peer."""
        self.claimed: dict[bytes, int] = {}
        """The latest epoch that each peer says it knows."""
        self.slips = Slips(ports.disk, journal_owner(self.anchor.cluster, ports.identity))
        stored = self.slips.read("epoch-", _HANDOVER)
        try:
            self.chain.learn(stored)
        except ProtocolError as error:
            where = ports.disk.describe("epoch-*")
            raise Halt(f"{where} and cluster.toml disagree ({error}): find out why") from None
        if all(handover.epoch != self.chain.earliest for handover in stored):
            self._store([self.chain.earliest.number])
        self._list_peers()

    @property
    def latest(self) -> Epoch:
        return self.chain.latest

    @property
    def span(self) -> Span:
        return Span(self.chain.earliest.number, self.latest.number)

    def is_behind(self, peer: bytes) -> bool:
        return self.claimed.get(peer, 0) > self.latest.number

    def learn(self, handovers: Iterable[Handover]) -> None:
        before = self.span
        try:
            self.chain.learn(handovers)
        finally:  # A page may be sound at first and forged later.
            if self.span != before:
                self._record(before)

    def answer(self, peer: bytes, theirs: Span) -> None:
        for page in (self.chain.after(theirs.latest), self.chain.before(theirs.earliest)):
            if page:
                self._ports.outbox.send(peer, page)
        earliest = self.chain.earliest
        if earliest.number == theirs.latest + 1:
            # We have lost its handover, perhaps the only one. They can make another with this.
            signature = self._ports.identity.sign(endorsement(earliest.digest))
            self._ports.outbox.send(peer, Endorsement(theirs.latest, earliest.digest, signature))

    def dropped(self, key: bytes, since: int) -> int:
        """The epoch after the last to list this key, or `since` if none from there on does."""
        for number in range(self.latest.number, max(since, self.chain.earliest.number) - 1, -1):
            if key in self.chain.handover(number).epoch.parties:
                return number + 1
        return since

    def enter(self, epoch: Epoch) -> None:
        if epoch.number > self.anchor.number:
            numbers = range(self.anchor.number + 1, epoch.number + 1)
            self._ports.remember([self.chain.handover(number).epoch for number in numbers])
            self.anchor = epoch
            self._list_peers()
            self._ports.outbox.relisted()

    def _record(self, before: Span) -> None:
        now, outbox = self.span, self._ports.outbox
        older = (
            range(before.earliest, now.earliest - 1, -1) if now.earliest < before.earliest else ()
        )
        self._store([*older, *range(before.latest + 1, now.latest + 1)])
        self._list_peers()
        if page := self.chain.after(max(before.latest, now.latest - 1)):
            outbox.send(None, page)
            outbox.relisted()
        outbox.send(None, now)

    def _store(self, numbers: list[int]) -> None:
        records: dict[str, object] = {f"epoch-{n:010}": self.chain.handover(n) for n in numbers}
        self.slips.write(records, file_header.version_for(self.latest.protocol))

    def _list_peers(self) -> None:
        # Until we have left an epoch, the only correct member to hold its end may be one that left.
        listed = {member.key: member for member in (*self.anchor.members, *self.latest.members)}
        listed.pop(self._ports.identity.key, None)
        self.peers: dict[bytes, Member] = listed
        for facts in (self.versions, self.claimed):
            for former in facts.keys() - listed.keys():
                del facts[former]
