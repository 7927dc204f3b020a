"""Losing more enclaves than a quorum can spare, and then faults at the steps of the recovery.

A step is a change in what a member says of its attempt, its prepare or its lock.
"""

from collections.abc import Callable
from functools import partial

from fides_bft.consensus.messages import DagMessage
from fides_bft.membership.card import Card
from fides_bft.membership.chain import EpochVote
from fides_bft.replica.reconfiguration.unanimous_recovery import HardState, RecoveryStatus
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.host import Host

_MOST_SETBACKS = 6
"""Well within a member's allowance of readmissions."""


class RecoveryFaults:
    def __init__(self, cluster: SimCluster, hosts: list[Host], fragile: list[Host]) -> None:
        """The fragile may lose their data."""
        self._cluster = cluster
        self._world = cluster.world
        self._random = random = cluster.world.random
        self._hosts = hosts
        self._fragile = fragile
        self._said: dict[int, HardState] = {}
        self._uninformed_until_s: dict[int, float] = {}
        self._left = random.randint(1, _MOST_SETBACKS)
        self._kinds: list[Callable[[Host], None]] = [
            self._restart_enclave,
            self._restart_replica,
            self._cut_links,
            self._slow_evidence,
            self._refuse_evidence,
            self._kill_enclave,
            self._blank,
        ]
        self._rates = [random.choice(rates) for rates in ((0, 0, 0.3), (0.3, 1), (0, 0.5))]
        """How likely a fault is when a member joins an attempt, prepares and locks."""
        self._slow_kind = random.choice((DagMessage, DagMessage, Card, EpochVote, ()))
        self._slow_until_s = (
            cluster.world.now_s + random.uniform(15, 40) * cluster.network.mean_delay_s
        )
        cluster.network.schedules[RecoveryFaults] = self._watch
        if fragile and cluster.world.chance(0.35):
            self._begin_with_a_late_commit()
        else:
            self._begin_anyhow()

    def _begin_anyhow(self) -> None:
        cluster, random, hosts = self._cluster, self._random, self._hosts
        self._kinds = random.sample(self._kinds, random.randint(1, 3))
        # At times one goes first, so that its readmission is on its way through the log.
        if lead := random.choice((0, 2 + cluster.scenario.evidence_delays)):
            self._restart_enclave(random.choice(hosts))
        support = min(cluster.oracle.latest.committee.support, len(hosts))
        for host in random.sample(hosts, random.choice((support, len(hosts)))):
            (lose,) = random.choices(
                (self._restart_enclave, self._refuse_evidence, self._kill_enclave), (8, 2, 1)
            )
            cluster.later(lead, lead + 2, partial(lose, host))

    def _begin_with_a_late_commit(self) -> None:
        """The last vertices are slow, so the logs together may hold a commit that nobody has made.
        It takes a quick recovery and a blank member to come upon it.
        """
        self._slow_kind, self._kinds, self._rates = DagMessage, [self._blank], [0, 1, 0]
        for host in self._hosts:
            self._cluster.later(2, 3, partial(self._restart_enclave, host))

    def _watch(self, sender: int, receiver: int, message: object) -> float:
        """Returns how long the message is held up."""
        if isinstance(message, RecoveryStatus) and self._said.get(sender) != message.state:
            state = self._said[sender] = message.state
            step = 2 if state.lock else int(state.prepare is not None)
            is_open = state.attempt and self._left and self._cluster.hosts[sender] in self._hosts
            if is_open and self._world.chance(self._rates[step]):
                self._strike(self._cluster.hosts[sender])
        until_s = self._slow_until_s if isinstance(message, self._slow_kind) else 0.0
        if isinstance(message, RecoveryStatus):
            until_s = self._uninformed_until_s.get(receiver, 0.0)
        return max(0.0, until_s - self._world.now_s)

    def _strike(self, stepper: Host) -> None:
        setback = self._random.choice(self._kinds)
        if setback == self._blank and stepper not in self._fragile:
            return
        is_aimed = setback == self._blank or self._world.chance(0.6)
        host = stepper if is_aimed else self._random.choice(self._hosts)
        self._left -= 1
        self._world.marks["setback in a recovery"] += 1
        self._cluster.later(0, self._random.choice((0, 1.5)), partial(setback, host))

    def _restart_enclave(self, host: Host) -> None:
        host.enclave.stop()
        host.enclave.start()
        host.wake()

    def _restart_replica(self, host: Host) -> None:
        host.crash_after_steps = self._random.randrange(6)
        host.crash_cuts_power = self._world.chance(0.6)
        host.after_crash = lambda _: self._cluster.later(0, 15, host.start)

    def _cut_links(self, host: Host) -> None:
        links = {(host.index, peer.index) for peer in self._hosts if self._world.chance(0.7)}
        if self._world.chance(0.5):
            links |= {(b, a) for a, b in links}
        cut = self._cluster.network.cut
        cut |= links
        self._cluster.later(5, 50, partial(cut.difference_update, links))

    def _slow_evidence(self, host: Host) -> None:
        host.enclave.evidence_s = self._random.uniform(10, 60) * self._cluster.network.mean_delay_s
        self._restart_enclave(host)

    def _refuse_evidence(self, host: Host) -> None:
        if self._may_do_without(host):
            host.enclave.is_refused = True
            self._world.marks["evidence refused for good"] += 1
        self._restart_enclave(host)

    def _kill_enclave(self, host: Host) -> None:
        if self._may_do_without(host):
            host.enclave.is_dead = True
            self._world.marks["enclave dead for good"] += 1
        self._restart_enclave(host)

    def _may_do_without(self, host: Host) -> bool:
        others = sum(not other.enclave.is_written_off for other in self._hosts if other is not host)
        return others >= self._cluster.oracle.latest.committee.quorum

    def _blank(self, host: Host) -> None:
        """It may then catch up well before it hears how far the recovery has come."""
        host.lose_data()
        wait_s = self._random.choice((0, 30, 30)) * self._cluster.network.mean_delay_s
        self._uninformed_until_s[host.index] = max(self._world.now_s, self._slow_until_s) + wait_s
        self._world.marks["blank in a recovery"] += 1
        self._cluster.later(2, 15, host.start)
