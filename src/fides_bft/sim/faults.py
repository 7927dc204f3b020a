"""Faults that strike at random during a run's first phase, and then heal."""

from collections.abc import Callable
from functools import partial
from itertools import product

from fides_bft.errors import ConfigError
from fides_bft.sim.app import Save
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.crash_points import CrashPoints
from fides_bft.sim.epoch_checks import check_evictions
from fides_bft.sim.fork import Fork
from fides_bft.sim.host import Host
from fides_bft.sim.hostile import HostileHost
from fides_bft.sim.operators import Operators
from fides_bft.sim.recovery_faults import RecoveryFaults
from fides_bft.sim.scheduler import AdversarialScheduler
from fides_bft.sim.stale_restore import StaleRestore
from fides_bft.sim.unsteady_operators import UnsteadyOperators

_LOSING_DATA = {"bit-flip", "wipe", "old-copy", "deletion", "blackout", "restore", "recovery"}


class Nemesis:
    def __init__(self, cluster: SimCluster) -> None:
        self._cluster = cluster
        self._world = cluster.world
        self._random = cluster.world.random
        self._network = cluster.network
        self._hosts = [host for host in cluster.hosts if host.node and host.is_correct]
        self._later = cluster.later
        self._blacks_out = self._is_restoring = False
        self._ends_s = cluster.world.now_s + self._seconds(cluster.scenario.faulty_delays)
        self._away: Host | None = None
        self._narrowed: Host | None = None
        self._crash_points: CrashPoints | None = None
        self._wavering: UnsteadyOperators | None = None
        self._fork: Fork | None = None
        self._resumed: int | None = None
        # Losing data uses up one of the f faults, so it befalls one replica, if one can be spared.
        spare = cluster.genesis.committee.faults - (len(cluster.hosts) - len(self._hosts))
        self._victims = self._random.sample(self._hosts, min(spare, 1))
        if _LOSING_DATA & set(cluster.scenario.faults):
            cluster.oracle.fragile = {host.index for host in self._victims}
        self._old_copies: dict[Host, tuple[dict[str, bytes], list[Save]]] = {}
        self._unreliable = [host for host in cluster.hosts if host not in self._hosts]
        self.operators = Operators(cluster, self._unreliable, self._victims)
        self._downlinks = dict(self._network.bandwidth.downlinks)
        self._spares_enclaves = cluster.world.chance(0.7)
        for host in self._hosts:
            host.enclave_outlives = partial(self._enclave_outlives, host)
        if EPOCH_FAULTS.keys() & cluster.scenario.faults:
            cluster.oracle.epoch_checks.append(partial(check_evictions, cluster))
        known = FAULTS | EPOCH_FAULTS
        for name in cluster.scenario.faults:
            if name not in known:
                raise ConfigError(f"unknown fault {name!r}: choose from {', '.join(known)}")
            self._later(0, 30, partial(self._strike, known[name]))

    def heal(self) -> None:
        self._network.heal()
        for adversary in (AdversarialScheduler, RecoveryFaults, Fork):
            self._network.schedules.pop(adversary, None)
        if self._wavering:
            self._wavering.settle()
        if self._fork:
            self._fork.end()
            self._hosts = [host for host in self._hosts if host.is_correct]
        self._widen()
        if self._cluster.scenario.hostile_fall_silent:
            self._world.after(self._seconds(self._random.choice((0, 2, 15))), self._silence)
        if self._blacks_out:
            for host in self._hosts:
                host.crash(cut_power=True)
            if self._world.chance(0.7):
                self.wipe()
        for host in self._hosts:
            self._revive(host)
        # Only now: while peers are out of reach, an old copy cannot be told from a restart.
        for host, (files, saves) in self._old_copies.items():
            host.crash(cut_power=False)
            host.disk.replace_with(files)
            host.apps.saves = saves
            self._cluster.lost_data.add(host)
            latest = self._cluster.oracle.latest
            held = [
                peer.consensus.status_for(latest.indices[host.key]).yours
                for peer in self._hosts
                if host.key in latest.indices and peer.node and peer.node.driver
                if peer.node.driver.epoch == latest
            ]
            highest = max((header.round for header in held if header), default=0)
            self._cluster.oracle.forget_vertices(host.key, highest)
            host.start()
            self._world.marks["old copy"] += 1

    def disarm(self) -> None:
        """Traps outlast the other faults, since recovery has rare steps of its own."""
        if self._crash_points:
            self._crash_points.disarm()

    def reorder(self) -> None:
        self._network.straggling = self._random.choice((0, 0.05, 0.3))

    def lose(self) -> None:
        self._network.loss = self._random.choice((0, 0.02, 0.1, 0.4))

    def partition(self) -> None:
        """Cut some replicas off from the rest, in one direction or both."""
        everyone = range(len(self._cluster.hosts))
        side = [index for index in everyone if self._world.chance(0.4)]
        cut = set(product(side, (index for index in everyone if index not in side)))
        self._network.cut = cut if self._world.chance(0.3) else cut | {(b, a) for a, b in cut}
        self._later(5, 60, self._network.cut.clear)

    def slow_down(self) -> None:
        """So much, at times, that a replica's vertices pass the horizon."""
        delays = self._random.uniform(0, 3 * min(self._cluster.scenario.horizon_rounds, 16))
        self._network.slow = {self._random.choice(self._hosts).index: self._seconds(delays)}

    def narrow(self) -> None:
        """Leave one replica less bandwidth than the cluster's traffic needs, or little more."""
        self._widen()
        self._narrowed = host = self._random.choice(self._hosts)
        rate_bytes_s = self._random.choice((5e3, 2e4, 1e5))
        self._network.bandwidth.downlinks = self._downlinks | {host.index: rate_bytes_s}
        self._world.marks["narrow link"] += 1

    def ambush(self) -> None:
        """Leave a leader barely enough support, seen by few. Safety must hold even though this
        adversary, unlike a real one, knows the coin in advance.
        """
        self._network.schedules[AdversarialScheduler] = AdversarialScheduler(self._cluster).hold_s

    def crash(self) -> None:
        """Crash one replica or all, a few steps from now, with or without a power cut."""
        for host in self._hosts if self._world.chance(0.15) else [self._random.choice(self._hosts)]:
            host.crash_after_steps = self._random.randrange(25)
            host.crash_cuts_power = self._world.chance(0.6)
            self._later(3, 40, host.start)

    def set_traps(self) -> None:
        self._crash_points = self._crash_points or CrashPoints(self._hosts, self._restart)

    def take_away(self) -> None:
        """Stop one replica until the faults are almost over, so that it falls far behind."""
        if self._away is None:
            last = self._hosts[-1]  # It is the one that may have a narrow link.
            self._away = host = last if self._downlinks else self._random.choice(self._hosts)
            host.crash(cut_power=self._world.chance(0.5))
            back_s = self._ends_s - self._seconds(self._random.choice((0, 0, 15)))
            self._world.at(back_s, host.start)
            self._world.marks["outage"] += 1

    def black_out(self) -> None:
        """Cut everyone's power as the faults end, when all that came before is in the logs. It may
        take a disk with it.
        """
        self._world.marks["blackout"] += not self._blacks_out
        self._blacks_out = True

    def restart_enclave(self) -> None:
        """At once or in the middle of a call, while its replica goes on."""
        host = self._random.choice(self._hosts)
        if self._may_lose_enclave(host):
            host.enclave.dies_in_next_call = True
            if self._world.chance(0.3):
                host.enclave.stop()
            self._later(1, 20, partial(self._start_enclave, host))
            self._world.marks["enclave restart"] += 1

    def change_epoch(self) -> None:
        self.operators.propose(self._welcome)

    def upgrade(self) -> None:
        self.operators.upgrade()

    def fill_disk(self) -> None:
        host = self._random.choice(self._hosts)
        host.disk.is_full = True
        self._mend_later(host)

    def fail_syncs(self) -> None:
        host = self._random.choice(self._hosts)
        host.disk.fails_syncs = True
        self._mend_later(host)

    def flip_bits(self) -> None:
        """Rot in what is on disk. In a write that was never synced it would be a torn end."""
        for host in self._victims:
            if host.node and any((files := host.disk.copy()).values()):
                self._cluster.lost_data.add(host)
                for name in self._random.choices([n for n in files if files[n]], k=2):
                    content = bytearray(files[name])
                    offset = self._random.randrange(len(content.rstrip(b"\0")) or 1)
                    content[offset] ^= 1 << self._random.randrange(8)
                    files[name] = bytes(content)
                host.crash(cut_power=False)
                host.disk.replace_with(files)
                self._later(0, 10, host.start)

    def wipe(self) -> None:
        for host in self._victims:
            host.crash(cut_power=False)
            if self._world.chance(0.8):
                self._cluster.lost_data.add(host)
                host.disk.replace_with({})
            if self._world.chance(0.8):
                host.apps.blank()
            self._world.marks["wipe"] += 1
            self._later(0, 30, host.start)

    def delete(self) -> None:
        """From under a running replica. It must stop, and is then started again."""
        for host in self._victims:
            if host.node and any(name.startswith("log-") for name in host.disk.files):
                self._cluster.lost_data.add(host)
                host.disk.delete_all()
                host.checks.deleted_s = min(host.checks.deleted_s, self._world.now_s)
                host.after_crash = self._restart
                self._world.marks["deletion"] += 1

    def keep_copy(self) -> None:
        """Copy a replica's data, to be put back when the faults end.

        Not beside hostile hosts: one could deny holding a later vertex, and show it afterwards.
        """
        for host in () if self._cluster.scenario.hostile else self._victims:
            if host not in self._old_copies or self._world.chance(0.7):
                self._old_copies[host] = host.disk.copy(), host.apps.saves[-1:]

    def waver(self) -> None:
        self._wavering = self._wavering or UnsteadyOperators(self._cluster, self._hosts)

    def upset_recovery(self) -> None:
        """Once, and at times again in the next epoch."""
        number = self._cluster.oracle.latest.number
        if self._resumed is None or (self._resumed == 0 < number and self._world.chance(0.3)):
            self._resumed = number
            RecoveryFaults(self._cluster, self._hosts, self._victims)

    def restore(self) -> None:
        if not self._is_restoring:
            self._is_restoring = True
            for host in self._victims:
                StaleRestore(self._cluster, host)
            self.operators.propose(self._welcome, [(0, 0)])

    def fork(self) -> None:
        if self._fork is None:
            self._fork = Fork(self._cluster)
            self.operators.propose(self._welcome, [(0, 2)])

    def _welcome(self, host: Host) -> None:
        self._hosts.append(host)
        host.enclave_outlives = partial(self._enclave_outlives, host)
        self._later(0, 20, host.start)

    def _widen(self) -> None:
        """What is queued still comes late, but holds up nothing behind it."""
        if host := self._narrowed:
            self._network.bandwidth.downlinks = self._downlinks
            self._network.bandwidth.close(host.index)
            host.skipped()

    def _silence(self) -> None:
        for host in self._unreliable:
            if isinstance(host, HostileHost):
                host.fall_silent()

    def _restart(self, host: Host) -> None:
        self._world.after(0, host.start)

    def _enclave_outlives(self, host: Host) -> bool:
        is_brief = host.after_crash is not None or self._world.now_s > self._cluster.healed_s
        return is_brief or self._world.chance(0.3) or not self._may_lose_enclave(host)

    def _may_lose_enclave(self, host: Host) -> bool:
        """Under `rejoin` that is a fault, and with more than f it takes every member to recover."""
        if host.enclave.keys.sealed or not self._unreliable or host in self._victims:
            return True
        return not self._spares_enclaves

    def _start_enclave(self, host: Host) -> None:
        host.enclave.dies_in_next_call = False
        host.enclave.start()
        host.wake()

    def _mend_later(self, host: Host) -> None:
        self._later(2, 10, host.start)  # Too soon, as a supervisor would.
        self._later(10, 30, partial(self._revive, host))

    def _revive(self, host: Host) -> None:
        host.crash_after_steps = None
        host.disk.is_full = host.disk.fails_syncs = False
        self._start_enclave(host)
        host.start()

    def _strike(self, fault: Callable[["Nemesis"], None]) -> None:
        fault(self)
        self._later(10, 60, partial(self._strike, fault))

    def _seconds(self, delays: float) -> float:
        return delays * self._network.mean_delay_s


FAULTS: dict[str, Callable[[Nemesis], None]] = {
    "reorder": Nemesis.reorder,
    "loss": Nemesis.lose,
    "partition": Nemesis.partition,
    "slow": Nemesis.slow_down,
    "ambush": Nemesis.ambush,
    "crash": Nemesis.crash,
    "enclave": Nemesis.restart_enclave,
    "epoch": Nemesis.change_epoch,
    "full-disk": Nemesis.fill_disk,
    "failed-sync": Nemesis.fail_syncs,
    "bit-flip": Nemesis.flip_bits,
    "wipe": Nemesis.wipe,
    "old-copy": Nemesis.keep_copy,
    "narrow": Nemesis.narrow,
    "rare-crash": Nemesis.set_traps,
    "outage": Nemesis.take_away,
    "blackout": Nemesis.black_out,
    "deletion": Nemesis.delete,
    "upgrade": Nemesis.upgrade,
}

EPOCH_FAULTS: dict[str, Callable[[Nemesis], None]] = {
    "governance": Nemesis.waver,
    "recovery": Nemesis.upset_recovery,
    "restore": Nemesis.restore,
    "fork": Nemesis.fork,
}
"""Each needs protocol version 2 and a set-up that suits it, so only presets draw them."""
