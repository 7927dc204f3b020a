"""A replica: it hands each event to the part that it concerns, and serves peers what they lack."""

import math
from collections.abc import Iterator

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.consensus.messages import DagMessage
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import ConsensusVariant, protocol_for
from fides_bft.errors import Rejected
from fides_bft.membership.card import Card
from fides_bft.membership.chain import Epochs
from fides_bft.membership.epoch import Epoch
from fides_bft.replica import startup
from fides_bft.replica.checkpoint.checkpointer import Checkpointer
from fides_bft.replica.checkpoint.state_sync import StateSync
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.epoch_manager import EpochManager
from fides_bft.replica.execution.app_host import AppHost
from fides_bft.replica.execution.divergence import CommitDigests
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.fair_queue import FairQueue
from fides_bft.replica.phase import Phase
from fides_bft.replica.ports import EpochRange, PeerMessage, Ports
from fides_bft.replica.recent_commits import RecentCommits
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.replica.reconfiguration.governance import Governance
from fides_bft.replica.serving import Serving, Wanted
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.snapshot_file import Damaged
from fides_bft.storage.snapshot_store import SnapshotStore, StoredSnapshot
from fides_bft.wire import requests
from fides_bft.wire.checkpoints import Block, Certificate, CheckpointStatus
from fides_bft.wire.dag_view import DagView
from fides_bft.wire.requests import Kind, Request, Route
from fides_bft.wire.version1 import UpgradeVote


class Node:
    """Pass it events, then call `step`. After any exception but `ProtocolError` from `receive`
    and `Rejected` from `submit`, only `close` may be called.
    """

    def __init__(self, ports: Ports, protocol: ConsensusVariant | None = None) -> None:
        self._ports = ports
        self._outbox = ports.outbox
        charter = ports.trusted_epoch.charter
        self.epoch_store = epoch_store = EpochStore(ports)
        self._dag_stores = DagStores(ports.disk, ports.identity, epoch_store.chain.get)
        self._snapshot_store = SnapshotStore(ports.trusted_epoch, ports.disk)
        self._app_host = AppHost(ports, self._snapshot_store)
        if ports.identity.key in ports.trusted_epoch.indices:
            startup.check_data(
                ports.trusted_epoch,
                ports.disk,
                self._dag_stores,
                self._snapshot_store,
                self.progress,
            )
        self.checkpoints = Checkpointer(
            ports, epoch_store, self._app_host, self._dag_stores, self._snapshot_store
        )
        self._state_sync = StateSync(
            ports, epoch_store, self._snapshot_store, self.checkpoints.heard, self._serves_pages
        )
        self._serving = Serving(ports.outbox, epoch_store, self._dag_stores, self.checkpoints.serve)
        chosen = protocol or protocol_for(charter.ordering, charter.trusted)
        self._epoch_manager = EpochManager(
            ports, chosen, epoch_store, self._dag_stores, self._app_host
        )
        self.upgrade = self._epoch_manager.upgrade
        self._clients = clients = self._app_host.clients
        self._routes: set[Route] = set()
        clients.queries.is_wanted = self._routes.__contains__
        self._fair_queue = FairQueue(clients.shares, clients.queries, self._epoch_manager.mempool)
        self._recent_commits = RecentCommits(ports.identity)
        self._has_been_level = False
        self._status_due_s = -math.inf
        self._waiting_since_s = math.inf
        self._warned: str | None = None

    @property
    def progress(self) -> Progress:
        return self._app_host.progress

    @property
    def written(self) -> int:
        """No command has been applied since this commit."""
        return self._app_host.written

    @property
    def driver(self) -> EpochDriver | None:
        return self._epoch_manager.current

    @property
    def phase(self) -> Phase:
        return self._epoch_manager.phase

    @property
    def governance(self) -> Governance:
        return self._app_host.governance

    @property
    def checkpoint_position(self) -> int:
        certified = self._snapshot_store.certified
        return certified[-1].checkpoint.position if certified else 0

    @property
    def mempool_bytes(self) -> int:
        return self._fair_queue.size_bytes

    def has_room(self, route: Route) -> bool:
        """Whether the server may take more requests from this client."""
        return self._fair_queue.has_room(route)

    def replay(self) -> None:
        """Rebuild the DAG from the log, and execute what the application had not saved."""
        for epoch, commit in self._epoch_manager.replay():
            self._execute(epoch, commit)

    def begin(self, now_s: float) -> None:
        self._epoch_manager.begin(now_s)

    def close(self) -> None:
        self.checkpoints.stop()
        try:
            self._app_host.close()
        finally:
            self._snapshot_store.close()
            self._dag_stores.close()

    def unready_reason(self, now_s: float) -> str | None:
        """Why a request sent here now would not commit soon, if there is a reason."""
        if (refusal_reason := self._refusal_reason()) or self.driver is None:
            return refusal_reason
        consensus = self.driver.consensus
        if not (consensus.amnesia.finished and self._has_been_level):
            return "waiting to hear from its peers"
        if consensus.sits_out:
            return f"sitting out until round {consensus.amnesia.signed} has passed"
        if consensus.lag.hears_late:
            return "its links to its peers are too slow"
        if now_s - self._waiting_since_s > limits.STALL_S:
            return f"stalled in round {consensus.dag.top}"
        return None if consensus.lag.is_level else "waiting to hear from its peers"

    def _refusal_reason(self) -> str | None:
        """Why we take no requests, if we do not."""
        return self._epoch_manager.refusal_reason() or (
            "catching up" if self._is_catching_up() else None
        )

    def _is_catching_up(self) -> bool:
        return self._state_sync.is_under_way or bool(
            self.driver and self.driver.consensus.lag.is_behind
        )

    def dag_view(self) -> DagView:
        if self.driver is None:
            return DagView(self.progress.epoch, 1, ())
        return self._recent_commits.dag_view(self.driver.epoch, self.driver.consensus)

    # Events

    def client_connected(self, route: Route) -> None:
        self._routes.add(route)
        self._clients.answered.reconnected(route)

    def client_disconnected(self, route: Route) -> None:
        self._routes.discard(route)
        self._fair_queue.disconnected(route)

    def connected(self, peer: bytes, version: int = versions.LATEST) -> None:
        self.epoch_store.versions[peer] = version
        self._serving.forget(peer)
        self._outbox.send(peer, self.epoch_store.known_range)
        # Before our status, or it may fetch a log that it cannot use.
        if self._snapshot_store.certified:
            self._outbox.send(peer, self.checkpoints.checkpoint_status())
        self._epoch_manager.connected(peer)

    def receive(self, peer: bytes, message: PeerMessage, now_s: float) -> None:
        if peer not in self.epoch_store.peers:
            return
        if isinstance(message, DagMessage):
            if self.driver and message.epoch == self.driver.epoch.number:
                self.driver.receive(peer, message, now_s)
        elif isinstance(message, Wanted):
            self._serving.add(peer, message)
            if isinstance(message, EpochRange):
                self.epoch_store.claimed[peer] = message.latest
        elif isinstance(message, CheckpointStatus):
            self.checkpoints.receive(peer, message)
        elif isinstance(message, Block):
            self._state_sync.receive(peer, message, now_s)
        elif isinstance(message, CommitDigests):
            if not self.epoch_store.is_behind(peer):  # Else we may have overshot, and not diverged.
                self._app_host.divergence.receive(peer, message)
        elif isinstance(message, UpgradeVote):
            self.upgrade.receive(peer, message)
        elif isinstance(message, Epochs):
            self.epoch_store.learn(message.certificates)
        elif isinstance(message, Card):
            self._epoch_manager.readmissions.receive(peer, message)
        elif self._epoch_manager.epoch_change:
            self._epoch_manager.epoch_change.receive(peer, message)

    def submit(self, request: Request, version: int = versions.LATEST) -> None:
        """`version` is that of the link that it came by."""
        latest = self.epoch_store.latest
        requests.authorise(request, request.statement(latest.cluster), latest)
        # A client of release 0.1.0 cannot sign a query afresh, so its repeats must be ordered.
        is_query = request.kind == Kind.QUERY and version > versions.FIRST
        if is_query and self._clients.answered.has(request):
            if self._clients.queries.holds(request):
                return
            raise Rejected(requests.ANSWERED)
        if refusal_reason := self._refusal_reason():
            raise Rejected(refusal_reason)
        self._fair_queue.add(request)

    def step(self, now_s: float, clock_ms: int) -> float:
        """Act on the events so far. Returns when to step again if nothing else happens."""
        stages = self.staged_step(now_s, clock_ms)
        while (wake_s := next(stages)) is None:
            pass
        return wake_s

    def staged_step(self, now_s: float, clock_ms: int) -> Iterator[float | None]:
        """Yields None before anything that may keep the application long, and last what `step`
        returns. Until then the node may be read, and given no event.
        """
        if self._epoch_manager.has_overshot():
            yield None
            self._rewind()
        position = self.progress.position
        if arrived := self._state_sync.take(self.progress):
            yield None
            self._install(*arrived)
        self._catch_up(now_s)
        self._clients.shares.advance(now_s)
        index = self.epoch_store.latest.indices.get(self._ports.identity.key, 0)
        self._fair_queue.release(now_s, index)
        for epoch, commit in self._epoch_manager.step(now_s, clock_ms):
            if self._app_host.may_be_slow(epoch, commit):
                yield None
            self._execute(epoch, commit)
        more, driver = self._epoch_manager.has_more, self.driver
        more |= self._fair_queue.may_release or self._clients.queries.has_work
        self._clients.queries.step()
        more |= self._serving.step()
        more |= bool(self._state_sync.spared) and self.progress.position > position
        if driver:
            driver.consensus.lag.poll(now_s, driver.consensus.pacemaker.delay_s)
            self._has_been_level |= driver.consensus.lag.is_level
        has_work = bool(driver and driver.consensus.has_work and not driver.consensus.has_ended)
        self.checkpoints.poll(now_s, idle=not has_work)
        if self.progress.position > position or not has_work:
            self._waiting_since_s = math.inf
        if has_work:
            self._waiting_since_s = min(self._waiting_since_s, now_s)
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + limits.STATUS_S
            self._share_status(now_s)
        self._report()
        timed = self.checkpoints, self._state_sync, self._fair_queue, driver and driver.consensus
        deadline_s = min(self._status_due_s, *(part.deadline_s for part in timed if part))
        yield now_s if more else deadline_s

    # Executing and catching up

    def _execute(self, epoch: Epoch, commit: Commit) -> None:
        before = self.progress
        executed = self._app_host.execute(epoch, commit, self._outbox.reply)
        for request in executed.requests:
            self._fair_queue.ordered(request)
        self._report_error()
        self._recent_commits.committed(before, commit)
        self._outbox.committed(commit, self.progress)
        self.checkpoints.committed(before, executed.wants_checkpoint)

    def _serves_pages(self, peer: bytes) -> bool:
        """In version 1 a replica answers only the latest, and knows no `FetchPage`."""
        return self.epoch_store.versions.get(peer, versions.FIRST) > versions.FIRST

    def _catch_up(self, now_s: float) -> None:
        self._state_sync.poll(self.progress, self.driver.fruitless() if self.driver else (), now_s)
        if self.driver:
            self.driver.fetch_from(self._serves_pages, self._state_sync.spared)

    def _install(self, stored: StoredSnapshot, certificate: Certificate) -> None:
        self.checkpoints.start_afresh()
        signers = self.checkpoints.epoch_of(certificate.checkpoint)
        held = self._snapshot_store.certify(stored, certificate, signers)
        try:
            self._app_host.restore(held)
        except Damaged as error:
            self._snapshot_store.discard_damaged(held, error)
            return
        self._outbox.skipped()
        self._epoch_manager.snapshot_installed()
        if self.driver:
            self.driver.consensus.fetcher.start_afresh()
        self._ports.logger.info("installed the snapshot of commit %d", self.progress.position)

    def _rewind(self) -> None:
        self._ports.logger.warning("rebuilding the state, which went past an upgrade")
        self.checkpoints.start_afresh()
        self._epoch_manager.rewind()
        self._outbox.skipped()

    def _share_status(self, now_s: float) -> None:
        self._outbox.send(None, self.epoch_store.known_range)
        self._epoch_manager.share(now_s)
        self._outbox.send(None, self._app_host.divergence.share())
        self._outbox.send(None, self.checkpoints.checkpoint_status())
        # After sharing, so the others can tell too.
        self._app_host.divergence.check(self.epoch_store.latest, self._clients.doubts)

    def _report_error(self) -> None:
        if raised := self._clients.take_error():
            position, error = raised
            details = type(error), error, error.__traceback__
            self._ports.logger.error("a command of commit %d failed", position, exc_info=details)

    def _report(self) -> None:
        self._report_error()
        for damage in (
            self._dag_stores.damage,
            self._snapshot_store.damage,
            self.epoch_store.record_files.damage,
        ):
            while damage:
                self._ports.logger.warning("going on despite damage: %s", damage.pop(0))
        if (refusal_reason := self._refusal_reason()) != self._warned:
            self._ports.logger.info(refusal_reason or "caught up")
            self._warned = refusal_reason
