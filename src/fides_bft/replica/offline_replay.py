"""All that one replica's data yields, with no peer to ask and no enclave.

First comes the replay that a restart does, which gives the state at some commit. The log may hold
requests past that, which the other members may have committed and acknowledged. We apply them too:
a client that got no answer must already allow for that, while one that got an answer is owed it.
The executor still checks each, and applies it at most once. Only their order is our own.

Requests past a gap in the log are left, since they may rest on writes that are missing.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from fides_bft.base import codec
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import protocol_for
from fides_bft.consensus.vertex import Vertex
from fides_bft.enclave.committee import unsigned_stamp
from fides_bft.errors import ProtocolError, Rejected
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import Term
from fides_bft.replica.epoch_manager import Terms
from fides_bft.replica.execution.app_host import Machine
from fides_bft.replica.execution.reply_cache import Records
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.epoch_store import Annals
from fides_bft.storage.dag_store import Journal
from fides_bft.storage.dag_stores import Logbook
from fides_bft.storage.snapshot_store import Shelf
from fides_bft.storage.wal import epochs_logged
from fides_bft.wire import requests
from fides_bft.wire.requests import Kind, Reply, Request, Route


@dataclass(frozen=True)
class Recovered:
    epoch: Epoch
    """The latest that it knew of."""
    position: int
    """The last commit that the old cluster is known to have made, of those recovered."""
    unordered: int
    """How many requests to write were applied after that."""
    left: int
    """How many that the log holds were not."""
    gaps: list[str]
    """Each reason to think that writes are missing."""
    damage: list[str]
    """What else was wrong."""


class Survivor:
    """The parts of a `Node` that replay, without its refusal of data that is not whole.

    They write to the disk as a replica does, so give them a copy.
    """

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._logged = epochs_logged(ports.disk)
        self._annals = Annals(ports)
        self._logbook = Logbook(ports.disk, ports.identity, self._annals.chain.get)
        self._shelf = Shelf(ports.anchor, ports.disk)
        self.machine = Machine(ports, self._shelf)
        self._applied: set[bytes] = set()

    def recover(self) -> Recovered:
        """Bring `machine` as far as it can go."""
        machine, gaps = self.machine, list(self._set_conflicts_aside())
        charter = self._ports.anchor.charter
        protocol = protocol_for(charter.ordering, charter.trusted)
        terms = Terms(self._ports, protocol, self._annals, self._logbook, machine, self._execute)
        if terms.has_overshot():
            terms.rewind()
        terms.replay()
        term, progress = terms.current, machine.progress
        records = Records(machine.prepare_checkpoint())
        held: set[bytes] = set()
        joined: list[Vertex] = []
        stranded = 0
        for epoch, journal in self._journals():
            cursor = progress.cursor if epoch.number == progress.epoch else Cursor()
            dag = term.consensus.dag if term and epoch.number == progress.epoch else None
            for vertex in self._uncommitted(epoch, journal, cursor):
                held.update(id for id, _ in _writes(vertex, epoch) if records.outcome(id) is None)
                if dag and dag.has_all_cited_by(vertex):
                    joined.append(vertex)
                else:
                    stranded += 1
        if stranded:
            gaps.append(f"its log has a gap after commit {progress.position}")
        gaps += self._other_gaps(term)
        latest = self._annals.latest
        if term:
            gaps += self._apply(term, joined, held)
            latest = (term.epoch is latest and machine.council.successor) or latest
        counts = len(self._applied), len(held - self._applied)
        damage = [*self._shelf.damage, *self._annals.slips.damage]
        return Recovered(latest, progress.position, *counts, self._logbook.damage + gaps, damage)

    def close(self) -> None:
        try:
            self.machine.close()
        finally:
            self._shelf.close()
            self._logbook.close()

    def _execute(self, epoch: Epoch, commit: Commit) -> None:
        self.machine.execute(epoch, commit, lambda *_: None)

    def _journals(self) -> Iterator[tuple[Epoch, Journal]]:
        """Those that can be read, from the state's epoch on."""
        for number in sorted(self._logged):
            epoch = self._annals.chain.get(number)
            if epoch and number >= self.machine.progress.epoch:
                journal = self._logbook.open(epoch)
                yield epoch, journal
                journal.close()

    def _set_conflicts_aside(self) -> Iterator[str]:
        """A replica that has seen one never starts again, so this is the one way to its data."""
        for epoch, journal in self._journals():
            if journal.conflict:
                journal.conflict = None
                yield f"it saw conflicting vertices in epoch {epoch.number}, so others may differ"

    def _uncommitted(self, epoch: Epoch, journal: Journal, cursor: Cursor) -> Iterator[Vertex]:
        """By round, so each comes after all that it cites."""
        horizon = epoch.charter.horizon_rounds
        floor = max(0, cursor.anchor - horizon)
        for vertex in _vertices(journal, epoch, self._ports.identity.key, floor):
            alone = Dag(epoch.committee, horizon, cursor)
            alone.add(vertex, b"")
            yield from alone.vertices(alone.uncommitted)

    def _other_gaps(self, term: Term | None) -> Iterator[str]:
        progress, disk, latest = self.machine.progress, self._ports.disk, self._annals.latest
        if self._ports.identity.key not in latest.seats:
            yield f"it was no member in epoch {latest.number}, and has nothing from then on"
        elif term is None:
            yield f"the epoch or the snapshot that {disk.describe('log-*')} builds on is missing"
        elif term.epoch.number not in self._logged:
            if term.epoch.number <= self._ports.anchor.number:
                yield f"{disk.describe('log-*')} is missing for epoch {term.epoch.number}"
        elif term.journal.top < progress.cursor.anchor:
            yield f"{disk.describe('log-*')} ends before commit {progress.position}"
        if (last := max([latest.number, *self._logged])) > progress.epoch:
            yield f"the cluster reached epoch {last}, and this data ends in epoch {progress.epoch}"

    def _apply(self, term: Term, vertices: list[Vertex], wanted: set[bytes]) -> list[str]:
        """In the DAG's order, but none before the commit that it names as preceding it. So what a
        client sent after an answer comes after what was answered. Returns any gap that shows.
        """
        machine, epoch = self.machine, term.epoch
        listing = machine.council.successor or epoch
        writes = [[w for w in _writes(vertex, listing) if w[0] in wanted] for vertex in vertices]
        # Each commit takes a round or more. A request that names a later one than these rounds
        # could make follows commits that we know nothing of.
        first, cursor = machine.progress.position, machine.progress.cursor
        last = first + max(0, term.consensus.dag.top - cursor.anchor)
        due = [[(max(first, each.since), each) for _, each in listed] for listed in writes]
        named = {since for listed in due for since, _ in listed}
        end = max((since for since in named if since <= last), default=-1)
        for position in range(first, end + 1):
            carriers = [
                _carrying(vertex, (each for since, each in listed if since == position))
                for vertex, listed in zip(vertices, due, strict=True)
            ]
            machine.execute(epoch, Commit(carriers, cursor, direct=False), self._count)
        if (latest := max(named, default=0)) > last:
            return [f"a request shows that the cluster reached commit {latest}"]
        return []

    def _count(self, _: Route, reply: Reply) -> None:
        if requests.OUTCOME.decode(reply.outcome).failure is None:
            self._applied.add(reply.request)


def _vertices(journal: Journal, epoch: Epoch, key: bytes, floor: int) -> Iterator[Vertex]:
    for round in range(floor + 1, journal.top + 1):
        for source in codec.bits(journal.sources(round)):
            if vertex := journal.read((round, source)):
                yield vertex
    # Our last vertex is sent once its proposal is synced, so a power cut may take its stamp.
    if (last := journal.last_proposal) and last.round > floor:
        seat, call = epoch.seats[key], last.call
        if not journal.sources(last.round) >> seat & 1:
            fields = seat, last.round, call.quorum, call.body_digest
            yield Vertex(unsigned_stamp(epoch.committee, *fields, 0), last.body)


def _writes(vertex: Vertex, epoch: Epoch) -> Iterator[tuple[bytes, Request]]:
    """Those that a client of this epoch signed, with their ids."""
    for entry in vertex.body.payload:
        with suppress(ProtocolError, Rejected):
            request = codec.decode(requests.REQUEST, entry)
            if request.kind == Kind.APPLY:
                statement = request.statement(epoch.cluster)
                requests.authorise(request, statement, epoch)
                yield requests.request_id(statement, request.signature), request


def _carrying(vertex: Vertex, payload: Iterable[Request]) -> Vertex:
    return replace(vertex, body=replace(vertex.body, payload=tuple(map(codec.encode, payload))))
