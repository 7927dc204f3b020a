"""Executing one epoch after another: when each begins, how far it goes, and when it is left."""

import math
from collections.abc import Callable, Sequence

from fides_bft import versions
from fides_bft.consensus.core import Start
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.proposer import Backlog
from fides_bft.consensus.protocols import Protocol
from fides_bft.consensus.vertex import Vertex
from fides_bft.epoch import Epoch
from fides_bft.errors import Halt
from fides_bft.node import recovery
from fides_bft.node.annals import Annals
from fides_bft.node.lobby import Lobby
from fides_bft.node.machine import Machine
from fides_bft.node.ports import Ports
from fides_bft.node.succession import Succession
from fides_bft.node.term import Term
from fides_bft.node.upgrade import UpgradeVoter
from fides_bft.replica import audit
from fides_bft.storage.logbook import Logbook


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
        self.current: Term | None = None
        """None while there is no epoch that we can follow from the state that we have."""
        self.succession: Succession | None = None
        """None unless that is the latest epoch."""
        self._has_begun = self._was_heard = False

    def replay(self) -> None:
        while self._move_on(0.0):
            pass

    def begin(self, now_s: float) -> None:
        self._has_begun = True
        if self.current:
            self.current.consensus.roll_call.begin(now_s)

    def step(self, now_s: float, clock_ms: int) -> bool:
        """Returns whether there is more to do at once."""
        more = self._move_on(now_s)
        if (term := self.current) is None:
            return more
        if self.succession:
            term.seat_enclave()
        more |= self._run(term, now_s, clock_ms)
        if self.succession:
            more |= self.succession.poll(now_s, clock_ms)
        return more or self._is_over(term) or self._end_of(term) != term.consensus.last_position

    def jumped(self) -> None:
        """The state has been replaced by a later one."""
        progress = self._machine.progress
        if self.current and self.current.epoch.number == progress.epoch:
            self.current.consensus.skip_to(progress.cursor, progress.position)
        else:
            self.current = self.succession = None
        self._prune_skipped()

    def has_overshot(self) -> bool:
        """Whether our state is past an upgrade that it missed, as under release 0.1.0."""
        chain, progress = self._annals.chain, self._machine.progress
        epoch, successor = chain.get(progress.epoch), chain.get(progress.epoch + 1)
        is_upgraded = epoch and successor and epoch.protocol < successor.protocol
        return bool(is_upgraded) and not chain.spans(progress.epoch, progress.position)

    def rewind(self) -> None:
        self._machine.rewind(self._annals.chain)
        self.current = self.succession = None

    def greet(self, peer: bytes) -> None:
        if self.current:
            self.current.share_status(peer)
        if self.succession:
            self.succession.share(peer)

    def share(self, now_s: float) -> None:
        for peer in self._annals.peers:
            self.greet(peer)
        if self.current and not self.succession:
            self._ask_for_the_rest(self.current, now_s)

    def hindrance(self) -> str | None:
        """Why we take no requests, if we do not."""
        latest = self._annals.latest
        if self._ports.identity.key not in latest.seats:
            return f"it is no member in epoch {latest.number}"
        if self.current is None or self.succession is None:
            return "catching up"
        if self.succession.resumption.promise:
            unheard = ", ".join(self.succession.resumption.unheard())
            return f"too many enclaves have restarted, so it needs {unheard or 'all'} to resume"
        return self.current.hindrance()

    def _move_on(self, now_s: float) -> bool:
        """Act on what the chain says of our epoch. Returns whether another has begun."""
        term, chain = self.current, self._annals.chain
        if self.has_overshot():
            return False
        if term and self.succession and term.epoch is not chain.latest:
            self.succession, self._was_heard = None, term.consensus.roll_call.finished
            term.unseat_enclave()
            self._ask_for_the_rest(term, now_s)
        if term and (successor := chain.get(term.epoch.number + 1)) and self._is_over(term):
            self._leave(term, successor)
        progress = self._machine.progress
        if self.current or not (epoch := chain.get(progress.epoch)):
            return False
        if epoch.protocol > versions.LATEST:
            raise Halt(versions.too_old(versions.LATEST, epoch.protocol))
        if epoch.charter.origin and not progress.position:
            return False  # A restored cluster's log does not start from an empty state.
        if epoch is chain.latest and self._ports.identity.key not in epoch.seats:
            self._annals.enter(epoch)
            return False  # We would not know where to stop, if its members closed it by resumption.
        term = self._enter(epoch, now_s)
        if self._has_begun and self.succession:
            term.consensus.roll_call.begin(now_s)
        if self._has_begun:
            self.share(now_s)
        return True

    def _enter(self, epoch: Epoch, now_s: float) -> Term:
        ports, annals, progress = self._ports, self._annals, self._machine.progress
        is_new = epoch.number > annals.anchor.number
        journal = recovery.open_journal(self._logbook, ports.disk, epoch, is_new)
        annals.enter(epoch)
        if journal.top < progress.cursor.anchor:  # As after a crash in installing a snapshot.
            self._prune_skipped()
        logged = journal.signed, journal.last_proposal, journal.acknowledged
        start = Start(progress.cursor, progress.position, *logged)
        consensus = self._protocol.consensus(epoch, ports.identity, self._protocol.rule, start)
        consensus.backlog = self.backlog
        term = self.current = Term(ports, epoch, journal, consensus)
        if epoch is annals.latest:
            self.succession = Succession(
                ports, annals, self._machine, self.lobby, self.upgrade, term
            )
        for _ in term.replay():
            self._run(term, now_s, 0)
        if is_new:
            ports.logger.info("entered epoch %d", epoch.number)
        if is_new and self._was_heard and self.succession:
            consensus.roll_call.skip(0)  # The last one showed that ours is no old copy.
        return term

    def _prune_skipped(self) -> None:
        """Our state is past a gap in the log, and peers must not count on us for what it lacks."""
        progress, horizon = self._machine.progress, self._annals.latest.charter.horizon_rounds
        self._logbook.prune(progress.epoch, progress.cursor.anchor - horizon)

    def _leave(self, term: Term, successor: Epoch) -> None:
        progress, decided = self._machine.progress, self._machine.council.successor
        is_where_they_left = successor.opening and successor.opening.history == progress.digest
        if not is_where_they_left or decided not in (None, successor):
            raise audit.diverged("results", progress.position, ["the epoch's other members"])
        dag = term.consensus.dag
        self._take_back(term, list(dag.vertices(dag.uncommitted)))
        term.journal.close()
        self._machine.open_epoch(term.epoch, successor)
        self.current = self.succession = None

    def _run(self, term: Term, now_s: float, clock_ms: int) -> bool:
        term.consensus.end_at(self._end_of(term))
        commits, more = term.run(now_s, clock_ms)
        if commits and self.succession:
            self.succession.about_to_execute(term.consensus.position)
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
        return self.succession.last_position if self.succession else math.inf

    def _is_over(self, term: Term) -> bool:
        is_closed = term.epoch is not self._annals.latest
        return is_closed and self._machine.progress.position >= self._end_of(term)

    def _ask_for_the_rest(self, term: Term, now_s: float) -> None:
        for peer in () if self._is_over(term) else self._annals.peers:
            term.ask_for_the_rest(peer, now_s)

    def _take_back(self, term: Term, unordered: Sequence[Vertex]) -> None:
        for vertex in reversed(unordered):
            if vertex.stamp.source == term.consensus.me:
                self.backlog.put_back(vertex.body.payload)
