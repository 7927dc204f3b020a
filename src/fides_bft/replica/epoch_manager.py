"""Running one epoch after another: when each begins, how far it goes, and when it is left."""

import math
from collections.abc import Iterator, Sequence

from fides_bft.base import versions
from fides_bft.consensus.core import Start
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.proposer import Mempool
from fides_bft.consensus.registry import ConsensusVariant
from fides_bft.consensus.vertex import Vertex
from fides_bft.errors import Halt
from fides_bft.membership.epoch import Epoch
from fides_bft.replica import startup
from fides_bft.replica.continuity import Continuity
from fides_bft.replica.epoch_driver import EpochDriver
from fides_bft.replica.execution import divergence
from fides_bft.replica.execution.app_host import AppHost
from fides_bft.replica.phase import TRANSITIONS, Phase
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.epoch_change import EpochChange
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.replica.reconfiguration.readmissions import Readmissions
from fides_bft.replica.version1.upgrade import UpgradeVoter
from fides_bft.storage.dag_stores import DagStores

Commits = Iterator[tuple[Epoch, Commit]]


class EpochManager:
    """`replay` and `step` yield commits. Execute each on the `AppHost` before taking the next, and
    take them all: any commit may close its epoch, which decides what follows it.
    """

    def __init__(
        self,
        ports: Ports,
        protocol: ConsensusVariant,
        epoch_store: EpochStore,
        dag_stores: DagStores,
        app_host: AppHost,
    ) -> None:
        self._ports = ports
        self._protocol = protocol
        self._epoch_store = epoch_store
        self._dag_stores = dag_stores
        self._app_host = app_host
        self.readmissions = Readmissions(ports)
        self.upgrade = UpgradeVoter(ports, epoch_store)
        self.mempool = Mempool()
        self._continuity = Continuity(
            epoch_store.trusted_epoch, ports.identity.key, epoch_store.record_files, dag_stores
        )
        self.phase = Phase.CATCHING_UP
        self.current: EpochDriver | None = None
        """The epoch that it is in, unless it is catching up or no member."""
        self.epoch_change: EpochChange | None = None
        """Its part in ending that epoch, until it is draining."""
        self.has_more = False
        """Whether the last step left something that can be done at once."""

    def replay(self) -> Commits:
        return self._settle_phase(0.0)

    def begin(self, now_s: float) -> None:
        if self.current:
            self.current.consensus.amnesia.begin(now_s)

    def step(self, now_s: float, clock_ms: int) -> Commits:
        before = self.current
        yield from self._settle_phase(now_s, epochs=1)
        if (driver := self.current) is None:
            self.has_more = self._next_phase() != self.phase
            return
        if driver is not before:
            self.share(now_s)
        if self.epoch_change:
            self.begin(now_s)
            driver.attach_enclave()
        commits, more = self._run(driver, now_s, clock_ms)
        yield from self._executable(driver, commits)  # Last, so that our vertex travels meanwhile.
        if self.epoch_change:
            more |= self.epoch_change.poll(now_s, clock_ms)
        has_new_end = self._end_of(driver) != driver.consensus.last_position
        self.has_more = more or has_new_end or self._next_phase() != self.phase

    def snapshot_installed(self) -> None:
        """The state has been replaced by a later one."""
        progress = self._app_host.progress
        if self.current and self.current.epoch.number == progress.epoch:
            self.current.consensus.advance_to(progress.cursor, progress.position)
            self._prune_skipped()
        else:
            self._change_phase(Phase.CATCHING_UP)  # It prunes once it has entered the epoch.

    def has_overshot(self) -> bool:
        """Whether our state is past an upgrade that it missed, as under release 0.1.0."""
        chain, progress = self._epoch_store.chain, self._app_host.progress
        if progress.epoch == chain.latest.number:
            return False
        epoch, successor = chain.get(progress.epoch), chain.get(progress.epoch + 1)
        is_upgraded = epoch and successor and epoch.protocol < successor.protocol
        return bool(is_upgraded) and not chain.spans(progress.epoch, progress.position)

    def rewind(self) -> None:
        self._app_host.rewind(self._epoch_store.chain)
        self._change_phase(Phase.CATCHING_UP)

    def connected(self, peer: bytes) -> None:
        if self.epoch_change:
            self.epoch_change.recovery_driver.reconnected(peer)
        self._greet(peer)

    def _greet(self, peer: bytes) -> None:
        if self.current:
            self.current.share_status(peer)
        if self.epoch_change:
            self.epoch_change.share(peer)

    def share(self, now_s: float) -> None:
        for peer in self._epoch_store.peers:
            self._greet(peer)
        if self.phase == Phase.DRAINING and self.current:
            self._ask_for_the_rest(self.current, now_s)

    def refusal_reason(self) -> str | None:
        """Why we take no requests, if we do not."""
        latest = self._epoch_store.latest
        if self._ports.identity.key not in latest.indices:
            return f"it is no member in epoch {latest.number}"
        if self.current is None or self.epoch_change is None:
            return "catching up"
        if (unheard := self.epoch_change.recovery_driver.unheard()) is not None:
            names = ", ".join(unheard) or "all"
            return f"too many enclaves have restarted, so it needs {names} to recover"
        return self.current.refusal_reason() or (
            "catching up" if self.phase == Phase.RECOVERING else None
        )

    # Phases

    def _next_phase(self) -> Phase:
        latest, driver, epoch_change = self._epoch_store.latest, self.current, self.epoch_change
        if self.has_overshot():
            return self.phase  # Until it is rewound.
        match self.phase:
            case Phase.CATCHING_UP | Phase.NOT_MEMBER:
                epoch = self._followable()
                if epoch and epoch.number < latest.number:
                    phase = Phase.DRAINING
                elif self._ports.identity.key not in latest.indices:
                    # We would not know where to stop, if its members closed it by a recovery.
                    return Phase.NOT_MEMBER
                else:
                    phase = Phase.ACTIVE if epoch else Phase.CATCHING_UP
                return phase if self.phase == Phase.CATCHING_UP else Phase.CATCHING_UP
            case Phase.DRAINING:
                return Phase.CATCHING_UP if driver and self._is_over(driver) else Phase.DRAINING
            case _ if driver and driver.epoch.number < latest.number:
                return Phase.DRAINING
            case _ if epoch_change and epoch_change.voted_for:
                return Phase.CLOSING
            case _:
                is_frozen = epoch_change and epoch_change.recovery_driver.is_frozen
                return Phase.RECOVERING if is_frozen else Phase.ACTIVE

    def _settle_phase(self, now_s: float, epochs: float = math.inf) -> Commits:
        """Make the transitions that are due, entering at most this many epochs."""
        while (phase := self._next_phase()) != self.phase:
            driver = self.current
            if driver is None and phase in (Phase.ACTIVE, Phase.DRAINING):
                if (epochs := epochs - 1) < 0:
                    return
                yield from self._enter(phase, now_s)
                continue
            if driver and phase == Phase.CATCHING_UP:
                self._leave(driver)
            self._change_phase(phase)
            if driver and phase == Phase.DRAINING:
                driver.detach_enclave()
                self._ask_for_the_rest(driver, now_s)
        if self.phase == Phase.NOT_MEMBER and (epoch := self._followable()):
            self._epoch_store.enter(epoch)

    def _change_phase(self, phase: Phase) -> None:
        if phase != self.phase and phase not in TRANSITIONS[self.phase]:
            raise RuntimeError(f"a replica that is {self.phase.value} cannot become {phase.value}")
        self.phase = phase
        if phase in (Phase.DRAINING, Phase.CATCHING_UP):
            self.epoch_change = None
        if phase == Phase.CATCHING_UP:
            self.current = None

    def _followable(self) -> Epoch | None:
        """The epoch that our state is in, if we know it and its log can take us further."""
        progress = self._app_host.progress
        epoch = self._epoch_store.chain.get(progress.epoch)
        # A restored cluster's log does not start from an empty state.
        return None if epoch and epoch.charter.origin and not progress.position else epoch

    # Epochs

    def _enter(self, phase: Phase, now_s: float) -> Commits:
        ports, epoch_store, progress = self._ports, self._epoch_store, self._app_host.progress
        epoch, continuity = (
            epoch_store.chain.certificate(progress.epoch).epoch,
            self._continuity,
        )
        if epoch.protocol > versions.LATEST:
            raise Halt(versions.too_old(versions.LATEST, epoch.protocol))
        is_new = epoch.number > epoch_store.trusted_epoch.number
        # With two members, each hears from its one peer at every start in any case.
        has_signed_nothing = is_new and (continuity.is_unbroken or len(epoch.members) == 2)
        dag_store = startup.open_dag_store(self._dag_stores, ports.disk, epoch, has_signed_nothing)
        epoch_store.enter(epoch)
        if dag_store.top < progress.cursor.anchor:  # As after a crash in installing a snapshot.
            self._prune_skipped()
        logged = dag_store.signed, dag_store.last_proposal, dag_store.acknowledged
        start = Start(progress.cursor, progress.position, *logged)
        consensus = self._protocol.consensus(epoch, ports.identity, self._protocol.rule, start)
        consensus.mempool = self.mempool
        self._change_phase(phase)
        driver = self.current = EpochDriver(ports, epoch, dag_store, consensus)
        if phase == Phase.ACTIVE:
            parts = self._app_host, self.readmissions, self.upgrade
            self.epoch_change = EpochChange(ports, epoch_store, *parts, driver)
        for _ in driver.replay():
            commits = self._run(driver, now_s, 0)[0]
            yield from self._executable(driver, commits)
        if is_new:
            ports.logger.info("entered epoch %d", epoch.number)
        if is_new and continuity.is_unbroken and continuity.is_current and self.epoch_change:
            consensus.amnesia.skip(0)

    def _prune_skipped(self) -> None:
        """Our state is past a gap in the log, and peers must not count on us for what it lacks."""
        progress, horizon = self._app_host.progress, self._epoch_store.latest.charter.horizon_rounds
        self._dag_stores.prune(progress.epoch, progress.cursor.anchor - horizon)

    def _leave(self, driver: EpochDriver) -> None:
        progress, governance = self._app_host.progress, self._app_host.governance
        successor = self._epoch_store.chain.certificate(driver.epoch.number + 1).epoch
        is_where_they_left = successor.opening and successor.opening.history == progress.digest
        if not is_where_they_left or governance.successor not in (None, successor):
            raise divergence.diverged("results", progress.position, ["the epoch's other members"])
        dag = driver.consensus.dag
        self._take_back(driver, list(dag.vertices(dag.uncommitted)))
        driver.dag_store.close()
        self.readmissions.charge(governance.readmitted)
        self._app_host.open_epoch(driver.epoch, successor)

    def _run(self, driver: EpochDriver, now_s: float, clock_ms: int) -> tuple[list[Commit], bool]:
        driver.consensus.end_at(self._end_of(driver))
        commits, more = driver.run(now_s, clock_ms)
        self._continuity.observe(driver)
        if commits and self.epoch_change:
            self.epoch_change.recovery_driver.about_to_execute(driver.consensus.position)
        return commits, more

    def _executable(self, driver: EpochDriver, commits: list[Commit]) -> Commits:
        """Those up to the one that closes the epoch."""
        for commit in commits:
            if self._app_host.governance.successor:
                self._take_back(driver, commit.vertices)
            else:
                yield driver.epoch, commit

    def _end_of(self, driver: EpochDriver) -> float:
        """The last commit that we may make."""
        if self._app_host.governance.successor:
            return self._app_host.progress.position
        if (
            successor := self._epoch_store.chain.get(driver.epoch.number + 1)
        ) and successor.opening:
            return successor.opening.position
        return self.epoch_change.recovery_driver.last_position() if self.epoch_change else math.inf

    def _is_over(self, driver: EpochDriver) -> bool:
        is_closed = driver.epoch.number < self._epoch_store.latest.number
        return is_closed and self._app_host.progress.position >= self._end_of(driver)

    def _ask_for_the_rest(self, driver: EpochDriver, now_s: float) -> None:
        for peer in () if self._is_over(driver) else self._epoch_store.peers:
            commits = int(self._end_of(driver)) - self._app_host.progress.position
            driver.ask_for_the_rest(peer, commits, now_s)

    def _take_back(self, driver: EpochDriver, unordered: Sequence[Vertex]) -> None:
        for vertex in reversed(unordered):
            if vertex.header.source == driver.consensus.me:
                self.mempool.put_back(vertex.body.payload)
