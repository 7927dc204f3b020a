"""Carries out the protocol's batches.

One rule governs the order: nothing leaves a replica before what it rests on is synced. Every step
is synchronous, so whatever arrives during one sync shares the next.
"""

import math

from fides_bft import codec, limits
from fides_bft.codec import bits
from fides_bft.consensus import fetcher
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.messages import Fetch
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.rules import Rule, rule_named
from fides_bft.errors import Rejected
from fides_bft.node import recovery
from fides_bft.node.checkpointer import Checkpointer
from fides_bft.node.machine import Machine
from fides_bft.node.ports import PeerMessage, Ports
from fides_bft.node.transfer import Transfer
from fides_bft.replica import requests
from fides_bft.replica.audit import Trail
from fides_bft.replica.checkpoints import Block, Certificate, GetBlock, Holdings
from fides_bft.replica.executor import Progress
from fides_bft.replica.requests import Request
from fides_bft.storage.shelf import Shelf, Stored
from fides_bft.storage.snapshots import Damaged

_REPLAY_ROUNDS = 32


class Node:
    """Pass it events, then call `step`. After any exception but `ProtocolError` from `receive`
    and `Rejected` from `submit`, only `close` may be called.
    """

    def __init__(
        self, ports: Ports, protocol: type[Consensus] = Consensus, rule: Rule | None = None
    ) -> None:
        self._ports = ports
        self._outbox = ports.outbox
        self._genesis = genesis = ports.genesis
        self.me = recovery.member_index(genesis, ports.identity)
        self._peers = [peer for peer in range(len(genesis.members)) if peer != self.me]
        self._journal = recovery.open_journal(genesis, ports.identity, ports.disk)
        self._shelf = Shelf(genesis, ports.disk)
        self._machine = Machine(ports, self._shelf)
        recovery.check_state(genesis, ports.disk, self._journal, self._shelf, self.progress)
        self.checkpoints = Checkpointer(ports, self.me, self._machine, self._journal, self._shelf)
        self._transfer = Transfer(ports, self._shelf, self.checkpoints.heard)
        self.consensus = protocol(
            genesis.committee,
            self.me,
            rule or rule_named(genesis.ordering),
            genesis.horizon_rounds,
            self.progress.cursor,
            self._journal.signed,
            self._journal.last_proposal,
        )
        self._to_serve: dict[tuple[int, type], Fetch | GetBlock] = {}
        self._status_due_s = -math.inf
        self._waiting_since_s = math.inf
        self._warned: str | None = None

    @property
    def progress(self) -> Progress:
        return self._machine.progress

    @property
    def has_room(self) -> bool:
        """Whether the driver may take more requests from clients."""
        return self.consensus.backlog.weight_bytes < limits.BACKLOG_BYTES

    @property
    def _lacks_origin(self) -> bool:
        """A restored cluster's log does not start from an empty state, so we cannot follow it."""
        return self._genesis.origin is not None and self.progress.position == 0

    def replay(self) -> None:
        """Rebuild the DAG from the log, and execute what the application had not saved."""
        if self._lacks_origin:
            return
        for round in range(self.consensus.dag.floor + 1, self._journal.top + 1):
            for source in bits(self._journal.sources(round)):
                if vertex := self._journal.read((round, source)):
                    self.consensus.replay(vertex)
            if self.consensus.waiting or round % _REPLAY_ROUNDS == 0 or round == self._journal.top:
                while self._run_batches(0.0, 0):
                    pass

    def begin(self, now_s: float) -> None:
        self.consensus.roll_call.begin(now_s)

    def close(self) -> None:
        self.checkpoints.stop()
        try:
            self._machine.close()
        finally:
            self._shelf.close()
            self._journal.close()

    def trouble(self, now_s: float) -> str | None:
        """Why a request sent here now would not commit soon, if there is a reason."""
        if hindrance := self._hindrance():
            return hindrance
        if not self.consensus.roll_call.finished:
            return "waiting to hear from its peers"
        dag, signed = self.consensus.dag, self.consensus.roll_call.signed or 0
        if signed > dag.quorum_round and dag.lacks(signed, 1 << self.me):
            return f"sitting out until round {signed} has passed"
        if now_s - self._waiting_since_s > limits.STALL_S:
            return f"stalled in round {self.consensus.dag.top}"
        return None

    # Events

    def connected(self, peer: int) -> None:
        self._outbox.send(peer, self.consensus.status_for(peer))

    def receive(self, peer: int, message: PeerMessage, now_s: float) -> None:
        if isinstance(message, Fetch | GetBlock):
            self._to_serve[peer, type(message)] = message  # One a step, however many it sends.
        elif isinstance(message, Holdings):
            self.checkpoints.hear(peer, message)
        elif isinstance(message, Block):
            self._transfer.receive(message, now_s)
        elif isinstance(message, Trail):
            self._machine.audit.hear(peer, message)
        elif not self._lacks_origin:
            self.consensus.receive(peer, message, now_s)

    def submit(self, request: Request) -> None:
        requests.authorise(request, request.statement(self._genesis.id), self._genesis)
        if hindrance := self._hindrance():
            raise Rejected(hindrance)
        if self.consensus.backlog.weight_bytes >= limits.BACKLOG_MAX_BYTES:
            raise Rejected(f"overloaded: {limits.BACKLOG_MAX_BYTES} bytes of requests are waiting")
        self.consensus.backlog.add(codec.encode(request))

    def step(self, now_s: float, clock_ms: int) -> float:
        """Act on the events so far. Returns when to step again if nothing else happens."""
        position = self.progress.position
        floor = -1 if self._lacks_origin else self.consensus.dag.floor
        if arrived := self._transfer.poll(position, floor, now_s):
            self._install(*arrived)
        more = self._run_batches(now_s, clock_ms)
        self._serve()
        self.checkpoints.poll(now_s, idle=not self.consensus.has_work)
        if self.progress.position > position or not self.consensus.has_work:
            self._waiting_since_s = math.inf
        if self.consensus.has_work:
            self._waiting_since_s = min(self._waiting_since_s, now_s)
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + limits.STATUS_S
            self._share_status()
        if (hindrance := self._hindrance()) != self._warned:
            self._ports.logger.info(hindrance or "caught up")
            self._warned = hindrance
        parts = self.consensus, self.checkpoints, self._transfer
        return now_s if more else min(self._status_due_s, *(part.deadline_s for part in parts))

    # Carrying out batches

    def _run_batches(self, now_s: float, clock_ms: int) -> bool:
        """Go as far as one call to the enclave takes us. Returns whether there may be more."""
        commits: list[Commit] = []
        called = False
        while True:
            batch = self.consensus.poll(now_s, clock_ms, may_call=not called)
            self._journal.append(batch.records, batch.sync)
            self._check_journal()
            for peer, message in batch.sends:
                self._outbox.send(peer, message)
            commits += batch.commits
            if batch.call is None:
                break
            self.consensus.answered(self._ports.enclave(batch.call))
            called = True
        for commit in commits:  # Last, so that our vertex travels meanwhile.
            self._execute(commit)
        return called

    def _execute(self, commit: Commit) -> None:
        before = self.progress
        executed = self._machine.execute(commit, self._outbox.reply)
        if error := executed.error:
            position = self.progress.position
            self._ports.logger.error("a command of commit %d failed", position, exc_info=error)
        self._outbox.committed(commit, self.progress)
        self.checkpoints.committed(before, executed.wants_checkpoint)

    def _serve(self) -> None:
        while self._to_serve:
            (peer, _), wanted = self._to_serve.popitem()
            if isinstance(wanted, Fetch):
                self._outbox.send(peer, fetcher.serve(wanted, self._journal.archive()))
            elif block := self.checkpoints.serve(wanted):
                self._outbox.send(peer, block)

    def _install(self, stored: Stored, certificate: Certificate) -> None:
        self.checkpoints.start_afresh()
        held = self._shelf.certify(stored, certificate)
        try:
            self._machine.restore(held)
        except Damaged as error:
            self._shelf.discard_damaged(held, error)
            return
        self._outbox.skipped()
        self.consensus.skip_to(self.progress.cursor)
        self._journal.prune(self.consensus.dag.floor)
        self._ports.logger.info("installed the snapshot of commit %d", self.progress.position)

    def _check_journal(self) -> None:
        journal = self._journal
        if journal.conflict:
            raise recovery.conflict_found(self._genesis, self._ports.disk, journal.conflict)
        for damage in (journal.damage, self._shelf.damage):
            while damage:
                self._ports.logger.warning("going on despite damage: %s", damage.pop(0))
        if journal.signed is None and self._genesis.committee.faults == 0:
            raise recovery.beyond_repair(self._genesis, "the log is an old copy")

    def _share_status(self) -> None:
        for peer in self._peers:
            self._outbox.send(peer, self.consensus.status_for(peer))
        self._outbox.send(None, self._machine.audit.share())
        self._outbox.send(None, self.checkpoints.holdings())
        self._machine.audit.check()  # After sharing, so that the others can tell too.

    def _hindrance(self) -> str | None:
        roll_call = self.consensus.roll_call
        if roll_call.signed is None:
            names = ", ".join(self._genesis.members[p].name for p in roll_call.unheard(self.me))
            needed = f"to hear from {names}" if names else "a quorum of peers that kept theirs"
            return f"its log was lost, damaged or put back from a copy, and it needs {needed}"
        return "catching up" if self.consensus.is_behind or self._lacks_origin else None
