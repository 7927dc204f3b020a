"""One run's course: faults, recovery, rounds under load, calls with deadlines, and silence."""

import math
from collections.abc import Callable

from fides_bft import limits
from fides_bft.replica.node import Node
from fides_bft.sim import durability, probes
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.faults import Nemesis
from fides_bft.sim.host import Host
from fides_bft.sim.hostile import HostileHost

_PATIENCE_S = 30.0
"""For each step of the recovery."""
_CATCH_UP_S = 8.0
_TURN_S = 5.0
"""To get a commit that another correct replica has, and more for each host that may mislead."""
_LAG_S = 1.0
"""A replica lags if it lacks a commit that is this old."""
_LOAD_S = 15.0
"""Until then a change waits under load. It may need a member that is always a horizon behind."""
_MENDING_S = 2.0
"""How long a cluster that may need every member gets to do without."""


class Phases:
    def __init__(self, cluster: SimCluster) -> None:
        self._cluster = cluster
        self._world = cluster.world
        self._delay_s = cluster.network.mean_delay_s
        self._mended: list[Host] = []
        self._joined_s = dict.fromkeys(cluster.members(), 0.0)
        scenario = cluster.scenario
        is_narrow = bool(scenario.link_bytes_s or scenario.downlink_bytes_s)
        self._catch_up_s = _CATCH_UP_S * (1 + is_narrow) + _TURN_S * scenario.hostile

    def run(self, at_last_round: Callable[[], None]) -> None:
        cluster, scenario = self._cluster, self._cluster.scenario
        nemesis = self._strike() if scenario.faults else None
        self._make_rounds()
        at_last_round()
        durability.check_disks(cluster)

        for client in cluster.clients:
            client.is_active = False
        # A client whose calls have been slow gives each useless replica its longest wait.
        turns = cluster.oracle.latest.committee.faults + 2
        self._wait(
            lambda: not any(client.pending for client in cluster.clients),
            "a call never ended",
            turns * limits.RESEND_MAX_S,
        )
        self._come_level()
        if nemesis:
            nemesis.disarm()
            self._wait(self._is_ready, "never became ready")
            probes.probe(cluster, [host for host in self._hosts() if self._can_propose(host)])
            self._recover_lost_logs()
            self._come_level()
        elif not scenario.hostile and scenario.counts_resends:
            probes.check_resends(cluster)
        if not scenario.hostile:  # A hostile host can always begin another round.
            self._await_silence()
        for host in self._hosts():
            cluster.oracle.check_ledger(host.index, host.apps.current.entries)

    def _strike(self) -> Nemesis:
        cluster, nemesis = self._cluster, Nemesis(self._cluster)
        self._world.run(cluster.scenario.faulty_delays * self._delay_s)
        nemesis.heal()
        cluster.healed_s = self._world.now_s
        self._wait(lambda: nemesis.operators.is_done, "a change never took effect", load_s=_LOAD_S)
        self._wait(lambda: all(map(self._can_sign, self._hosts())), "an enclave was never admitted")
        return nemesis

    def _make_rounds(self) -> None:
        rounds = self._cluster.scenario.rounds
        self._wait(lambda: all(node.driver for node in self._nodes()), "a replica follows no epoch")
        top = max(host.consensus.dag.top for host in self._hosts())
        goal = self._cluster.oracle.latest.number, top + rounds
        self._wait(
            lambda: all(
                (n.progress.epoch, n.progress.cursor.anchor) >= goal for n in self._nodes()
            ),
            f"stalled short of round {goal[1]}",
            _PATIENCE_S + 10 * rounds * self._delay_s,
        )

    def _come_level(self) -> None:
        position = max(node.progress.position for node in self._nodes())
        self._wait(
            lambda: all(node.progress.position >= position for node in self._nodes()),
            "never came level",
        )

    def _is_ready(self) -> bool:
        """One that has lost its log may wait to hear from the unreliable."""
        excused = self._cluster.lost_data if self._unreliable() else ()
        hosts = (host for host in self._hosts() if host not in excused)
        return all(host.enclave.is_written_off or self._can_propose(host) for host in hosts)

    def _recover_lost_logs(self) -> None:
        if any(
            not (host.enclave.is_written_off or self._can_propose(host)) for host in self._hosts()
        ):
            self._mend("mended for a lost log")
            self._wait(self._is_ready, "never got over a lost log")

    def _await_silence(self) -> None:
        before = None
        for _ in range(round(_PATIENCE_S / limits.STATUS_S)):
            now = set(map(_standing, self._hosts()))
            if now == before and len(now) == 1:
                return
            before = now
            self._world.run(limits.STATUS_S)
        raise self._stall("never fell silent")

    def _wait(
        self,
        until: Callable[[], bool],
        what: str,
        patience_s: float = _PATIENCE_S,
        load_s: float = math.inf,
    ) -> None:
        cluster, world, began_s = self._cluster, self._world, self._world.now_s
        while not until():
            if world.now_s > began_s + _MENDING_S and self._has_too_many_faults():
                self._mend("mended for more than f faults")
                began_s = world.now_s
            if world.now_s > began_s + patience_s or self._overdue():
                raise self._stall(what)
            may_pause = world.now_s >= cluster.healed_s + cluster.scenario.chase_s
            is_chased = may_pause and bool(self._behind(_LAG_S))
            cluster.is_load_paused = is_chased or world.now_s > began_s + load_s
            world.run(self._delay_s)
            for host in self._hosts():
                host.checks.check_readiness()

    def _overdue(self) -> list[Host]:
        """A newcomer's time runs from when it joined."""
        since_s = self._world.now_s - self._catch_up_s
        for host in self._hosts():
            self._joined_s.setdefault(host, self._world.now_s)
        behind = self._behind(self._catch_up_s) if since_s >= self._cluster.healed_s else []
        return [host for host in behind if since_s >= self._joined_s[host]]

    def _behind(self, age_s: float) -> list[Host]:
        reached = self._cluster.oracle.progress_at(self._world.now_s - age_s).position
        return [host for host in self._hosts() if (host.position() or 0) < reached]

    # Counting faults

    def _unreliable(self) -> list[Host]:
        members = (host for host in self._cluster.members() if host not in self._mended)
        return [host for host in members if host in self._cluster.unreliable]

    def _has_too_many_faults(self) -> bool:
        """Then it takes every member to recover, so there is no progress until all are mended."""
        cluster, epoch = self._cluster, self._cluster.oracle.latest
        faulty = {*self._unreliable(), *cluster.lost_data}
        count = sum(host in faulty or not host.has_enclave_of(epoch) for host in cluster.members())
        return bool(self._unreliable()) and count > epoch.committee.size - epoch.committee.quorum

    def _mend(self, mark: str) -> None:
        self._world.marks[mark] += 1
        self._cluster.healed_s = self._world.now_s
        for host in self._unreliable():
            self._mended.append(host)
            if isinstance(host, HostileHost):
                host.mend()
            host.start()

    # Looking on

    def _hosts(self) -> list[Host]:
        return [host for host in self._cluster.members() if host.node and host.is_correct]

    def _nodes(self) -> list[Node]:
        return [host.node for host in self._hosts() if host.node]

    def _can_propose(self, host: Host) -> bool:
        return host.node is not None and host.node.unready_reason(self._world.now_s) is None

    def _can_sign(self, host: Host) -> bool:
        driver, latest = host.node and host.node.driver, self._cluster.oracle.latest
        return host.enclave.is_written_off or bool(
            driver and driver.epoch.number == latest.number and driver.consensus.can_sign
        )

    def _stall(self, what: str) -> Violation:
        now_s, kind = self._world.now_s, Failure.STALL
        for host in self._overdue():
            is_fed = now_s - host.checks.last_block_s < 2 * limits.SILENCE_S
            kind = Failure.SLOW_TRANSFER if is_fed else Failure.LAG
        states = (
            f"replica {host.index} at {_standing(host)}"
            f" ({host.node.unready_reason(now_s) or 'ready'})"
            for host in self._hosts()
            if host.node
        )
        return Violation(kind, f"{what}: {'; '.join(states)}")


def _standing(host: Host) -> str:
    if host.node is None:
        return "nothing"
    round, progress = host.node.driver and host.consensus.dag.top, host.node.progress
    return f"epoch {progress.epoch}, round {round}, commit {progress.position}"
