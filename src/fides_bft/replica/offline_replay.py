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
from fides_bft.enclave.committee import unsigned_header
from fides_bft.errors import ProtocolError, Rejected
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.epoch_manager import EpochManager
from fides_bft.replica.execution.app_host import AppHost
from fides_bft.replica.execution.reply_cache import ReplyCache
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.storage.dag_store import DagStore
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.snapshot_store import SnapshotStore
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


class OfflineReplay:
    """The parts of a `Node` that replay, without its refusal of data that is not whole.

    They write to the disk as a replica does, so give them a copy.
    """

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._logged = epochs_logged(ports.disk)
        self._epoch_store = EpochStore(ports)
        self._dag_stores = DagStores(ports.disk, ports.identity, self._epoch_store.chain.get)
        self._snapshot_store = SnapshotStore(ports.trusted_epoch, ports.disk)
        self.app_host = AppHost(ports, self._snapshot_store)
        self._applied: set[bytes] = set()

    def recover(self) -> Recovered:
        """Bring `app_host` as far as it can go."""
        app_host, gaps = self.app_host, list(self._set_conflicts_aside())
        charter = self._ports.trusted_epoch.charter
        protocol = protocol_for(charter.ordering, charter.trusted)
        epoch_manager = EpochManager(
            self._ports, protocol, self._epoch_store, self._dag_stores, app_host
        )
        if epoch_manager.has_overshot():
            epoch_manager.rewind()
        for epoch, commit in epoch_manager.replay():
            app_host.execute(epoch, commit, lambda *_: None)
        driver, progress = epoch_manager.current, app_host.progress
        records = ReplyCache(app_host.prepare_checkpoint())
        held: set[bytes] = set()
        joined: list[Vertex] = []
        stranded = 0
        for epoch, dag_store in self._readable_stores():
            cursor = progress.cursor if epoch.number == progress.epoch else Cursor()
            dag = driver.consensus.dag if driver and epoch.number == progress.epoch else None
            for vertex in self._uncommitted(epoch, dag_store, cursor):
                held.update(id for id, _ in _writes(vertex, epoch) if records.outcome(id) is None)
                if dag and dag.has_all_cited_by(vertex):
                    joined.append(vertex)
                else:
                    stranded += 1
        if stranded:
            gaps.append(f"its log has a gap after commit {progress.position}")
        gaps += self._other_gaps(driver)
        latest = self._epoch_store.latest
        if driver:
            gaps += self._apply(driver, joined, held)
            latest = (driver.epoch is latest and app_host.governance.successor) or latest
        counts = len(self._applied), len(held - self._applied)
        damage = [*self._snapshot_store.damage, *self._epoch_store.record_files.damage]
        return Recovered(latest, progress.position, *counts, self._dag_stores.damage + gaps, damage)

    def close(self) -> None:
        try:
            self.app_host.close()
        finally:
            self._snapshot_store.close()
            self._dag_stores.close()

    def _readable_stores(self) -> Iterator[tuple[Epoch, DagStore]]:
        """Those that can be read, from the state's epoch on."""
        for number in sorted(self._logged):
            epoch = self._epoch_store.chain.get(number)
            if epoch and number >= self.app_host.progress.epoch:
                dag_store = self._dag_stores.open(epoch)
                yield epoch, dag_store
                dag_store.close()

    def _set_conflicts_aside(self) -> Iterator[str]:
        """A replica that has seen one never starts again, so this is the one way to its data."""
        for epoch, dag_store in self._readable_stores():
            if dag_store.conflict:
                dag_store.conflict = None
                yield f"it saw conflicting vertices in epoch {epoch.number}, so others may differ"

    def _uncommitted(self, epoch: Epoch, dag_store: DagStore, cursor: Cursor) -> Iterator[Vertex]:
        """By round, so each comes after all that it cites."""
        horizon = epoch.charter.horizon_rounds
        floor = max(0, cursor.anchor - horizon)
        for vertex in _vertices(dag_store, epoch, self._ports.identity.key, floor):
            alone = Dag(epoch.committee, horizon, cursor)
            alone.add(vertex, b"")
            yield from alone.vertices(alone.uncommitted)

    def _other_gaps(self, driver: EpochDriver | None) -> Iterator[str]:
        progress, disk, latest = self.app_host.progress, self._ports.disk, self._epoch_store.latest
        if self._ports.identity.key not in latest.indices:
            yield f"it was no member in epoch {latest.number}, and has nothing from then on"
        elif driver is None:
            yield f"the epoch or the snapshot that {disk.describe('log-*')} builds on is missing"
        elif driver.epoch.number not in self._logged:
            if driver.epoch.number <= self._ports.trusted_epoch.number:
                yield f"{disk.describe('log-*')} is missing for epoch {driver.epoch.number}"
        elif driver.dag_store.top < progress.cursor.anchor:
            yield f"{disk.describe('log-*')} ends before commit {progress.position}"
        if (last := max([latest.number, *self._logged])) > progress.epoch:
            yield f"the cluster reached epoch {last}, and this data ends in epoch {progress.epoch}"

    def _apply(self, driver: EpochDriver, vertices: list[Vertex], wanted: set[bytes]) -> list[str]:
        """In the DAG's order, but none before the commit that it names as preceding it. So what a
        client sent after an answer comes after what was answered. Returns any gap that shows.
        """
        app_host, epoch = self.app_host, driver.epoch
        listing = app_host.governance.successor or epoch
        writes = [[w for w in _writes(vertex, listing) if w[0] in wanted] for vertex in vertices]
        # Each commit takes a round or more. A request that names a later one than these rounds
        # could make follows commits that we know nothing of.
        first, cursor = app_host.progress.position, app_host.progress.cursor
        last = first + max(0, driver.consensus.dag.top - cursor.anchor)
        due = [[(max(first, each.since), each) for _, each in listed] for listed in writes]
        named = {since for listed in due for since, _ in listed}
        end = max((since for since in named if since <= last), default=-1)
        for position in range(first, end + 1):
            carriers = [
                _carrying(vertex, (each for since, each in listed if since == position))
                for vertex, listed in zip(vertices, due, strict=True)
            ]
            app_host.execute(epoch, Commit(carriers, cursor, direct=False), self._count)
        if (latest := max(named, default=0)) > last:
            return [f"a request shows that the cluster reached commit {latest}"]
        return []

    def _count(self, _: Route, reply: Reply) -> None:
        if requests.OUTCOME.decode(reply.outcome).failure is None:
            self._applied.add(reply.request)


def _vertices(dag_store: DagStore, epoch: Epoch, key: bytes, floor: int) -> Iterator[Vertex]:
    for round in range(floor + 1, dag_store.top + 1):
        for source in codec.bits(dag_store.sources(round)):
            if vertex := dag_store.read((round, source)):
                yield vertex
    # Our last vertex is sent once its proposal is synced, so a power cut may take its header.
    if (last := dag_store.last_proposal) and last.round > floor:
        index, call = epoch.indices[key], last.call
        if not dag_store.sources(last.round) >> index & 1:
            fields = index, last.round, call.quorum, call.body_digest
            yield Vertex(unsigned_header(epoch.committee, *fields, 0), last.body)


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
