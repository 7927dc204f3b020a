"""Executing one epoch after another: when each begins, how far it goes, and when it is left."""

import math
from collections.abc import Callable, Sequence

from fides_bft.base import versions
from fides_bft.consensus.core import Start
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.proposer import Backlog
from fides_bft.consensus.registry import Protocol
from fides_bft.consensus.vertex import Vertex
from fides_bft.errors import Halt
from fides_bft.membership.epoch import Epoch
from fides_bft.replica import startup
from fides_bft.replica.continuity import Continuity
from fides_bft.replica.epoch_driver import Term
from fides_bft.replica.execution import divergence
from fides_bft.replica.execution.app_host import Machine
from fides_bft.replica.phase import TRANSITIONS, Phase
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.epoch_change import Succession
from fides_bft.replica.reconfiguration.epoch_store import Annals
from fides_bft.replica.reconfiguration.readmissions import Lobby
from fides_bft.replica.version1.upgrade import UpgradeVoter
from fides_bft.storage.dag_stores import Logbook


class Terms:
    def __init__(
        self,
        ports: Ports,
        protocol: Protocol,
        annals: Annals,
        logbook: Logbook,
        machine: Machine,
        execute: Callable[[Epoch, Commit], None],
    ) -> None:
        self._ports = ports
        self._protocol = protocol
        self._annals = annals
        self._logbook = logbook
        self._machine = machine
        self._execute = execute
        self.lobby = Lobby(ports)
        self.upgrade = UpgradeVoter(ports, annals)
        self.backlog = Backlog()
        self._continuity = Continuity(annals.anchor, ports.identity.key, annals.slips, logbook)
        self.phase = Phase.CATCHING_UP
        self.current: Term | None = None
        """The epoch that it is in, unless it is catching up or no member."""
        self.succession: Succession | None = None
        """Its part in ending that epoch, until it is draining."""

    def replay(self) -> None:
        self._settle_phase(0.0)

    def begin(self, now_s: float) -> None:
        if self.current:
            self.current.consensus.roll_call.begin(now_s)

    def step(self, now_s: float, clock_ms: int) -> bool:
        """Returns whether there is more to do at once."""
        before = self.current
        self._settle_phase(now_s, epochs=1)
        if (term := self.current) is None:
            return self._next_phase() != self.phase
        if term is not before:
            self.share(now_s)
        if self.succession:
            self.begin(now_s)
            term.seat_enclave()
        more = self._run(term, now_s, clock_ms)
        if self.succession:
            more |= self.succession.poll(now_s, clock_ms)
        has_new_end = self._end_of(term) != term.consensus.last_position
        return more or has_new_end or self._next_phase() != self.phase

    def jumped(self) -> None:
        """The state has been replaced by a later one."""
        progress = self._machine.progress
        if self.current and self.current.epoch.number == progress.epoch:
            self.current.consensus.skip_to(progress.cursor, progress.position)
            self._prune_skipped()
        else:
            self._change_phase(Phase.CATCHING_UP)  # It prunes once it has entered the epoch.

    def has_overshot(self) -> bool:
        """Whether our state is past an upgrade that it missed, as under release 0.1.0."""
        chain, progress = self._annals.chain, self._machine.progress
        if progress.epoch == chain.latest.number:
            return False
        epoch, successor = chain.get(progress.epoch), chain.get(progress.epoch + 1)
        is_upgraded = epoch and successor and epoch.protocol < successor.protocol
        return bool(is_upgraded) and not chain.spans(progress.epoch, progress.position)

    def rewind(self) -> None:
        self._machine.rewind(self._annals.chain)
        self._change_phase(Phase.CATCHING_UP)

    def connected(self, peer: bytes) -> None:
        if self.succession:
            self.succession.resumer.reconnected(peer)
        self._greet(peer)

    def _greet(self, peer: bytes) -> None:
        if self.current:
            self.current.share_status(peer)
        if self.succession:
            self.succession.share(peer)

    def share(self, now_s: float) -> None:
        for peer in self._annals.peers:
            self._greet(peer)
        if self.phase == Phase.DRAINING and self.current:
            self._ask_for_the_rest(self.current, now_s)

    def hindrance(self) -> str | None:
        """Why we take no requests, if we do not."""
        latest = self._annals.latest
        if self._ports.identity.key not in latest.seats:
            return f"it is no member in epoch {latest.number}"
        if self.current is None or self.succession is None:
            return "catching up"
        if (unheard := self.succession.resumer.unheard()) is not None:
            names = ", ".join(unheard) or "all"
            return f"too many enclaves have restarted, so it needs {names} to resume"
        return self.current.hindrance() or ("catching up" if self.phase == Phase.RESUMING else None)

    # Phases

    def _next_phase(self) -> Phase:
        latest, term, succession = self._annals.latest, self.current, self.succession
        if self.has_overshot():
            return self.phase  # Until it is rewound.
        match self.phase:
            case Phase.CATCHING_UP | Phase.NOT_MEMBER:
                epoch = self._followable()
                if epoch and epoch.number < latest.number:
                    phase = Phase.DRAINING
                elif self._ports.identity.key not in latest.seats:
                    # We would not know where to stop, if its members closed it by resumption.
                    return Phase.NOT_MEMBER
                else:
                    phase = Phase.ACTIVE if epoch else Phase.CATCHING_UP
                return phase if self.phase == Phase.CATCHING_UP else Phase.CATCHING_UP
            case Phase.DRAINING:
                return Phase.CATCHING_UP if term and self._is_over(term) else Phase.DRAINING
            case _ if term and term.epoch.number < latest.number:
                return Phase.DRAINING
            case _ if succession and succession.endorsed:
                return Phase.CLOSING
            case _:
                is_frozen = succession and succession.resumer.is_frozen
                return Phase.RESUMING if is_frozen else Phase.ACTIVE

    def _settle_phase(self, now_s: float, epochs: float = math.inf) -> None:
        """Make the transitions that are due, entering at most this many epochs."""
        while (phase := self._next_phase()) != self.phase:
            term = self.current
            if term is None and phase in (Phase.ACTIVE, Phase.DRAINING):
                if (epochs := epochs - 1) < 0:
                    return
                self._enter(phase, now_s)
                continue
            if term and phase == Phase.CATCHING_UP:
                self._leave(term)
            self._change_phase(phase)
            if term and phase == Phase.DRAINING:
                term.unseat_enclave()
                self._ask_for_the_rest(term, now_s)
        if self.phase == Phase.NOT_MEMBER and (epoch := self._followable()):
            self._annals.enter(epoch)

    def _change_phase(self, phase: Phase) -> None:
        if phase != self.phase and phase not in TRANSITIONS[self.phase]:
            raise RuntimeError(f"a replica that is {self.phase.value} cannot become {phase.value}")
        self.phase = phase
        if phase in (Phase.DRAINING, Phase.CATCHING_UP):
            self.succession = None
        if phase == Phase.CATCHING_UP:
            self.current = None

    def _followable(self) -> Epoch | None:
        """The epoch that our state is in, if we know it and its log can take us further."""
        progress = self._machine.progress
        epoch = self._annals.chain.get(progress.epoch)
        # A restored cluster's log does not start from an empty state.
        return None if epoch and epoch.charter.origin and not progress.position else epoch

    # Epochs

    def _enter(self, phase: Phase, now_s: float) -> None:
        ports, annals, progress = self._ports, self._annals, self._machine.progress
        epoch, continuity = annals.chain.handover(progress.epoch).epoch, self._continuity
        if epoch.protocol > versions.LATEST:
            raise Halt(versions.too_old(versions.LATEST, epoch.protocol))
        is_new = epoch.number > annals.anchor.number
        # Of two members each hears from the other, which would show anything signed.
        is_unsigned = is_new and (continuity.is_unbroken or len(epoch.members) == 2)
        journal = startup.open_journal(self._logbook, ports.disk, epoch, is_unsigned)
        annals.enter(epoch)
        if journal.top < progress.cursor.anchor:  # As after a crash in installing a snapshot.
            self._prune_skipped()
        logged = journal.signed, journal.last_proposal, journal.acknowledged
        start = Start(progress.cursor, progress.position, *logged)
        consensus = self._protocol.consensus(epoch, ports.identity, self._protocol.rule, start)
        consensus.backlog = self.backlog
        self._change_phase(phase)
        term = self.current = Term(ports, epoch, journal, consensus)
        if phase == Phase.ACTIVE:
            parts = self._machine, self.lobby, self.upgrade
            self.succession = Succession(ports, annals, *parts, term)
        for _ in term.replay():
            self._run(term, now_s, 0)
        if is_new:
            ports.logger.info("entered epoch %d", epoch.number)
        if is_new and continuity.is_unbroken and continuity.is_current and self.succession:
            consensus.roll_call.skip(0)

    def _prune_skipped(self) -> None:
        """Our state is past a gap in the log, and peers must not count on us for what it lacks."""
        progress, horizon = self._machine.progress, self._annals.latest.charter.horizon_rounds
        self._logbook.prune(progress.epoch, progress.cursor.anchor - horizon)

    def _leave(self, term: Term) -> None:
        progress, council = self._machine.progress, self._machine.council
        successor = self._annals.chain.handover(term.epoch.number + 1).epoch
        is_where_they_left = successor.opening and successor.opening.history == progress.digest
        if not is_where_they_left or council.successor not in (None, successor):
            raise divergence.diverged("results", progress.position, ["the epoch's other members"])
        dag = term.consensus.dag
        self._take_back(term, list(dag.vertices(dag.uncommitted)))
        term.journal.close()
        self.lobby.charge(council.readmitted)
        self._machine.open_epoch(term.epoch, successor)

    def _run(self, term: Term, now_s: float, clock_ms: int) -> bool:
        term.consensus.end_at(self._end_of(term))
        commits, more = term.run(now_s, clock_ms)
        self._continuity.observe(term)
        if commits and self.succession:
            self.succession.resumer.about_to_execute(term.consensus.position)
        for commit in commits:  # Last, so that our vertex travels meanwhile.
            if self._machine.council.successor:
                self._take_back(term, commit.vertices)
            else:
                self._execute(term.epoch, commit)
        return more

    def _end_of(self, term: Term) -> float:
        """The last commit that we may make."""
        if self._machine.council.successor:
            return self._machine.progress.position
        if (successor := self._annals.chain.get(term.epoch.number + 1)) and successor.opening:
            return successor.opening.position
        return self.succession.resumer.last_position() if self.succession else math.inf

    def _is_over(self, term: Term) -> bool:
        is_closed = term.epoch.number < self._annals.latest.number
        return is_closed and self._machine.progress.position >= self._end_of(term)

    def _ask_for_the_rest(self, term: Term, now_s: float) -> None:
        for peer in () if self._is_over(term) else self._annals.peers:
            commits = int(self._end_of(term)) - self._machine.progress.position
            term.ask_for_the_rest(peer, commits, now_s)

    def _take_back(self, term: Term, unordered: Sequence[Vertex]) -> None:
        for vertex in reversed(unordered):
            if vertex.stamp.source == term.consensus.me:
                self.backlog.put_back(vertex.body.payload)
