"""A replica: it hands each event to the part that it concerns, and serves peers what they lack."""

import math

from fides_bft import limits
from fides_bft.base import codec, versions
from fides_bft.consensus.messages import DagMessage
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.registry import Protocol, protocol_for
from fides_bft.errors import Rejected
from fides_bft.membership.card import Card
from fides_bft.membership.chain import Epochs
from fides_bft.membership.epoch import Epoch
from fides_bft.replica import startup
from fides_bft.replica.checkpoint.checkpointer import Checkpointer
from fides_bft.replica.checkpoint.state_sync import Transfer
from fides_bft.replica.epoch_driver import Term
from fides_bft.replica.epoch_manager import Terms
from fides_bft.replica.execution.app_host import Machine
from fides_bft.replica.execution.divergence import Trail
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.phase import Phase
from fides_bft.replica.ports import PeerMessage, Ports, Span
from fides_bft.replica.recent_commits import Chronicle
from fides_bft.replica.reconfiguration.epoch_store import Annals
from fides_bft.replica.reconfiguration.governance import Council
from fides_bft.replica.serving import Serving, Wanted
from fides_bft.storage.dag_stores import Logbook
from fides_bft.storage.snapshot_file import Damaged
from fides_bft.storage.snapshot_store import Shelf, Stored
from fides_bft.wire import requests
from fides_bft.wire.checkpoints import Block, Certificate, Holdings
from fides_bft.wire.dag_view import Sketch
from fides_bft.wire.requests import Request, Route
from fides_bft.wire.version1 import UpgradeVote


class Node:
    """Pass it events, then call `step`. After any exception but `ProtocolError` from `receive`
    and `Rejected` from `submit`, only `close` may be called.
    """

    def __init__(self, ports: Ports, protocol: Protocol | None = None) -> None:
        self._ports = ports
        self._outbox = ports.outbox
        charter = ports.anchor.charter
        self.annals = annals = Annals(ports)
        self._logbook = Logbook(ports.disk, ports.identity, annals.chain.get)
        self._shelf = Shelf(ports.anchor, ports.disk)
        self._machine = Machine(ports, self._shelf)
        if ports.identity.key in ports.anchor.seats:
            startup.check_data(ports.anchor, ports.disk, self._logbook, self._shelf, self.progress)
        self.checkpoints = Checkpointer(ports, annals, self._machine, self._logbook, self._shelf)
        self._transfer = Transfer(
            ports, annals, self._shelf, self.checkpoints.heard, self._queues_requests
        )
        self._serving = Serving(ports.outbox, annals, self._logbook, self.checkpoints.serve)
        chosen = protocol or protocol_for(charter.ordering, charter.trusted)
        self._terms = Terms(ports, chosen, annals, self._logbook, self._machine, self._execute)
        self.upgrade = self._terms.upgrade
        self._chronicle = Chronicle(ports.identity)
        self._has_been_level = False
        self._status_due_s = -math.inf
        self._waiting_since_s = math.inf
        self._warned: str | None = None

    @property
    def progress(self) -> Progress:
        return self._machine.progress

    @property
    def written(self) -> int:
        """No command has been applied since this commit."""
        return self._machine.written

    @property
    def term(self) -> Term | None:
        return self._terms.current

    @property
    def phase(self) -> Phase:
        return self._terms.phase

    @property
    def council(self) -> Council:
        return self._machine.council

    @property
    def checkpoint_position(self) -> int:
        return self._shelf.certified[-1].checkpoint.position if self._shelf.certified else 0

    @property
    def backlog_bytes(self) -> int:
        return self._terms.backlog.weight_bytes

    @property
    def has_room(self) -> bool:
        """Whether the driver may take more requests from clients."""
        return self.backlog_bytes < limits.BACKLOG_BYTES

    def replay(self) -> None:
        """Rebuild the DAG from the log, and execute what the application had not saved."""
        self._terms.replay()

    def begin(self, now_s: float) -> None:
        self._terms.begin(now_s)

    def close(self) -> None:
        self.checkpoints.stop()
        try:
            self._machine.close()
        finally:
            self._shelf.close()
            self._logbook.close()

    def trouble(self, now_s: float) -> str | None:
        """Why a request sent here now would not commit soon, if there is a reason."""
        if (hindrance := self._hindrance()) or self.term is None:
            return hindrance
        consensus = self.term.consensus
        if not (consensus.roll_call.finished and self._has_been_level):
            return "waiting to hear from its peers"
        if consensus.sits_out:
            return f"sitting out until round {consensus.roll_call.signed} has passed"
        if consensus.lag.hears_late:
            return "its links to its peers are too slow"
        if now_s - self._waiting_since_s > limits.STALL_S:
            return f"stalled in round {consensus.dag.top}"
        return None if consensus.lag.is_level else "waiting to hear from its peers"

    def _hindrance(self) -> str | None:
        """Why we take no requests, if we do not."""
        return self._terms.hindrance() or ("catching up" if self._is_catching_up() else None)

    def _is_catching_up(self) -> bool:
        return self._transfer.is_under_way or bool(self.term and self.term.consensus.lag.is_behind)

    def sketch(self) -> Sketch:
        if self.term is None:
            return Sketch(self.progress.epoch, 1, ())
        return self._chronicle.sketch(self.term.epoch, self.term.consensus)

    # Events

    def client_connected(self, route: Route) -> None:
        self._machine.answered.reconnected(route)

    def connected(self, peer: bytes, version: int = versions.LATEST) -> None:
        self.annals.versions[peer] = version
        self._serving.forget(peer)
        self._outbox.send(peer, self.annals.span)
        if self._shelf.certified:  # Before our status, or it may fetch a log that it cannot use.
            self._outbox.send(peer, self.checkpoints.holdings())
        self._terms.connected(peer)

    def receive(self, peer: bytes, message: PeerMessage, now_s: float) -> None:
        if peer not in self.annals.peers:
            return
        if isinstance(message, DagMessage):
            if self.term and message.epoch == self.term.epoch.number:
                self.term.receive(peer, message, now_s)
        elif isinstance(message, Wanted):
            self._serving.add(peer, message)
            if isinstance(message, Span):
                self.annals.claimed[peer] = message.latest
        elif isinstance(message, Holdings):
            self.checkpoints.hear(peer, message)
        elif isinstance(message, Block):
            self._transfer.receive(peer, message, now_s)
        elif isinstance(message, Trail):
            if not self.annals.is_behind(peer):  # Else we may have overshot, and not diverged.
                self._machine.audit.hear(peer, message)
        elif isinstance(message, UpgradeVote):
            self.upgrade.hear(peer, message)
        elif isinstance(message, Epochs):
            self.annals.learn(message.handovers)
        elif isinstance(message, Card):
            self._terms.lobby.hear(peer, message)
        elif self._terms.succession:
            self._terms.succession.hear(peer, message)

    def submit(self, request: Request) -> None:
        latest = self.annals.latest
        requests.authorise(request, request.statement(latest.cluster), latest)
        if hindrance := self._hindrance():
            raise Rejected(hindrance)
        if self.backlog_bytes >= limits.BACKLOG_MAX_BYTES:
            raise Rejected(f"overloaded: {limits.BACKLOG_MAX_BYTES} bytes of requests are waiting")
        self._terms.backlog.add(codec.encode(request))

    def step(self, now_s: float, clock_ms: int) -> float:
        """Act on the events so far. Returns when to step again if nothing else happens."""
        if self._terms.has_overshot():
            self._rewind()
        position = self.progress.position
        self._catch_up(now_s)
        more, term = self._terms.step(now_s, clock_ms), self.term
        more |= self._serving.step()
        more |= bool(self._transfer.spared) and self.progress.position > position
        if term:
            term.consensus.lag.poll(now_s, term.consensus.pacer.delay_s)
            self._has_been_level |= term.consensus.lag.is_level
        has_work = bool(term and term.consensus.has_work and not term.consensus.has_ended)
        self.checkpoints.poll(now_s, idle=not has_work)
        if self.progress.position > position or not has_work:
            self._waiting_since_s = math.inf
        if has_work:
            self._waiting_since_s = min(self._waiting_since_s, now_s)
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + limits.STATUS_S
            self._share_status(now_s)
        self._report()
        deadlines_s = self._status_due_s, self.checkpoints.deadline_s, self._transfer.deadline_s
        return now_s if more else min(*deadlines_s, term.consensus.deadline_s if term else math.inf)

    # Executing and catching up

    def _execute(self, epoch: Epoch, commit: Commit) -> None:
        before = self.progress
        executed = self._machine.execute(epoch, commit, self._outbox.reply)
        if error := executed.error:
            position = self.progress.position
            self._ports.logger.error("a command of commit %d failed", position, exc_info=error)
        self._chronicle.committed(before, commit)
        self._outbox.committed(commit, self.progress)
        self.checkpoints.committed(before, executed.wants_checkpoint)

    def _queues_requests(self, peer: bytes) -> bool:
        """In version 1 a replica answers only the latest, and knows no `FetchPage`."""
        return self.annals.versions.get(peer, versions.FIRST) > versions.FIRST

    def _catch_up(self, now_s: float) -> None:
        if arrived := self._transfer.take(self.progress):
            self._install(*arrived)
        self._transfer.poll(self.progress, self.term.fruitless() if self.term else (), now_s)
        if self.term:
            self.term.fetch_from(self._queues_requests, self._transfer.spared)

    def _install(self, stored: Stored, certificate: Certificate) -> None:
        self.checkpoints.start_afresh()
        signers = self.checkpoints.epoch_of(certificate.checkpoint)
        held = self._shelf.certify(stored, certificate, signers)
        try:
            self._machine.restore(held)
        except Damaged as error:
            self._shelf.discard_damaged(held, error)
            return
        self._outbox.skipped()
        self._terms.jumped()
        if self.term:
            self.term.consensus.fetcher.start_afresh()
        self._ports.logger.info("installed the snapshot of commit %d", self.progress.position)

    def _rewind(self) -> None:
        self._ports.logger.warning("rebuilding the state, which went past an upgrade")
        self.checkpoints.start_afresh()
        self._terms.rewind()
        self._outbox.skipped()

    def _share_status(self, now_s: float) -> None:
        self._outbox.send(None, self.annals.span)
        self._terms.share(now_s)
        self._outbox.send(None, self._machine.audit.share())
        self._outbox.send(None, self.checkpoints.holdings())
        self._machine.audit.check(self.annals.latest)  # After sharing, so the others can tell too.

    def _report(self) -> None:
        for damage in (self._logbook.damage, self._shelf.damage, self.annals.slips.damage):
            while damage:
                self._ports.logger.warning("going on despite damage: %s", damage.pop(0))
        if (hindrance := self._hindrance()) != self._warned:
            self._ports.logger.info(hindrance or "caught up")
            self._warned = hindrance
