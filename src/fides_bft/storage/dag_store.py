"""The protocol's records in the log, with an index of the vertices for serving fetches."""

from array import array

from fides_bft.base import codec
from fides_bft.base.codec import Count, Message
from fides_bft.consensus.fetcher import Archive
from fides_bft.consensus.messages import (
    Acknowledged,
    AllAcknowledged,
    Conflict,
    LogRecord,
    Proposal,
    Watermark,
)
from fides_bft.consensus.vertex import Acks, Vertex, VertexRef
from fides_bft.enclave.committee import VertexHeader
from fides_bft.storage.wal import Damage, Wal, segment_of

_PAGE_ROUNDS = 256


class Signed(Message, frozen=True, tag="Signed"):
    """Completes one of our proposals, so that its payload is written once."""

    header: VertexHeader
    proposal_at: Count
    acks: Acks | None


class Pruned(Message, frozen=True, tag="Pruned"):
    """Vertices up to this round may be gone."""

    floor: Count


_Entry = LogRecord | Signed | Pruned
_ENTRIES: "codec.Decoder[_Entry]" = codec.Decoder(_Entry)


class DagStore:
    def __init__(self, wal: Wal, members: int, me: int | None, damage: list[str]) -> None:
        self._wal = wal
        self._members = members
        self._me = me
        self.signed: int | None = None
        """No later round has been signed. None if the log cannot tell."""
        self.last_proposal: Proposal | None = None
        self.acknowledged: dict[int, Acknowledged] | None = None
        """Likewise for each source, where vertices are certified by acknowledgement."""
        self.conflict: Conflict | None = None
        self.floor = 0
        self.top = 0
        self.damage = damage
        self._proposal_at = 0
        self._pages: dict[int, array[int]] = {}
        self._segment_tops: dict[int, int] = {}

    def recover(self) -> None:
        for found in self._wal.recover():
            if isinstance(found, Damage):
                self.damage.append(found.where)
                self.signed = None  # It may hide a proposal, unless a later one survives.
                self.acknowledged = None
            else:
                self._note(_ENTRIES.decode(found[1]), found[0])

    @property
    def exists(self) -> bool:
        return bool(self._wal.segments)

    def create(self, signed: int | None) -> None:
        self.signed, self.acknowledged = signed, None if signed is None else {}
        self._roll()

    def append(self, records: list[LogRecord], sync: bool) -> None:
        if records and self._wal.is_full:
            self._roll()
        for record in records:
            entry: _Entry = record
            if isinstance(record, Vertex):
                if self._location(record.ref):
                    continue
                proposal = self.last_proposal
                if proposal and record.ref == (proposal.round, self._me):
                    is_ours = proposal.call.body_digest == record.header.body_digest
                    entry = (
                        Signed(record.header, self._proposal_at, record.acks) if is_ours else record
                    )
            self._note(entry, self._wal.append(codec.encode(entry)))
        if sync:
            self._wal.sync()
        else:
            self._wal.write()

    def prune(self, floor: int) -> None:
        """Let go of the segments that hold nothing past this round."""
        if floor > self.floor:
            self._note(Pruned(floor), self._wal.append(codec.encode(Pruned(floor))))
            self._wal.sync()
        while len(self._wal.segments) > 1:
            oldest = self._wal.segments[0]
            if self._segment_tops.get(oldest, 0) > self.floor:
                break
            self._segment_tops.pop(oldest, None)
            self._wal.drop_oldest()
        for page in [p for p in self._pages if p < self.floor // _PAGE_ROUNDS]:
            del self._pages[page]

    def archive(self) -> Archive:
        return Archive(range(self.floor + 1, self.top + 1), self.sources, self.read)

    def sources(self, round: int) -> int:
        page = self._pages.get(round // _PAGE_ROUNDS)
        if page is None:
            return 0
        start = round % _PAGE_ROUNDS * self._members
        return sum(1 << s for s, at in enumerate(page[start : start + self._members]) if at)

    def read(self, ref: VertexRef) -> Vertex | None:
        location = self._location(ref)
        entry = self._read(location)
        if isinstance(entry, Signed):
            proposal = self._read(entry.proposal_at)
            entry = (
                Vertex(entry.header, proposal.body, entry.acks)
                if isinstance(proposal, Proposal)
                else None
            )
        if isinstance(entry, Vertex):
            return entry
        self.damage.append(f"{self._wal.describe(segment_of(location))} has lost a vertex")
        self._index(ref, 0)
        return None

    def close(self) -> None:
        self._wal.close()

    def _roll(self) -> None:
        # Each segment opens with the facts that must outlive the ones before it.
        facts: list[_Entry] = [Watermark(self.signed), Pruned(self.floor)]
        if self.acknowledged is not None:
            facts.append(AllAcknowledged(tuple(self.acknowledged.values())))
        self._wal.roll([codec.encode(fact) for fact in facts])

    def _read(self, location: int) -> _Entry | None:
        data = self._wal.read(location)
        return None if data is None else _ENTRIES.decode(data)

    def _note(self, entry: _Entry, location: int) -> None:
        round = 0
        if isinstance(entry, Vertex | Signed):
            round = entry.header.round
            self.top = max(self.top, round)
            self._index((round, entry.header.source), location)
        elif isinstance(entry, Proposal):
            round = self.signed = entry.round
            self.last_proposal, self._proposal_at = entry, location
        elif isinstance(entry, Watermark):
            self.signed = entry.round
            self.acknowledged = None if entry.round is None else self.acknowledged
        elif isinstance(entry, Acknowledged):
            if self.acknowledged is not None:
                self.acknowledged[entry.source] = entry
        elif isinstance(entry, AllAcknowledged):
            self.acknowledged = {each.source: each for each in entry.entries}
        elif isinstance(entry, Pruned):
            self.floor = entry.floor
        else:
            self.conflict = entry
        segment = segment_of(location)
        self._segment_tops[segment] = max(round, self._segment_tops.get(segment, 0))

    def _index(self, ref: VertexRef, location: int) -> None:
        page, row = divmod(ref[0], _PAGE_ROUNDS)
        if page not in self._pages:
            self._pages[page] = array("Q", bytes(8 * _PAGE_ROUNDS * self._members))
        self._pages[page][row * self._members + ref[1]] = location

    def _location(self, ref: VertexRef) -> int:
        page, row = divmod(ref[0], _PAGE_ROUNDS)
        return self._pages[page][row * self._members + ref[1]] if page in self._pages else 0
