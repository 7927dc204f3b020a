"""Faults that strike at random during a run's first phase, and then heal."""

from collections.abc import Callable
from functools import partial
from itertools import product

from fides_bft.errors import ConfigError
from fides_bft.sim.ambush import Ambush
from fides_bft.sim.app import Save
from fides_bft.sim.host import Host
from fides_bft.sim.stage import Stage


class Mischief:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._world = stage.world
        self._random = stage.world.random
        self._network = stage.network
        self._hosts = [host for host in stage.hosts if host.node and host.is_correct]
        self._healed = False
        # Losing data uses up one of the f faults, so it befalls one replica, if one can be spared.
        spare = stage.genesis.committee.faults - (len(stage.hosts) - len(self._hosts))
        self._victims = self._random.sample(self._hosts, min(spare, 1))
        self._old_copies: dict[Host, tuple[dict[str, bytes], list[Save]]] = {}
        for name in stage.scenario.faults:
            if name not in FAULTS:
                raise ConfigError(f"unknown fault {name!r}: choose from {', '.join(FAULTS)}")
            self._later(0, 30, partial(self._strike, FAULTS[name]))

    def heal(self) -> None:
        self._healed = True
        self._network.heal()
        self._network.schedules.pop(Ambush, None)
        for host in self._hosts:
            self._revive(host)
        # Only now: while peers are out of reach, an old copy cannot be told from a restart.
        for host, (files, saves) in self._old_copies.items():
            host.crash(cut_power=False)
            host.disk.replace_with(files)
            host.apps.saves = saves
            held = [
                peer.node.consensus.status_for(host.index).yours
                for peer in self._hosts
                if peer.node
            ]
            highest = max((stamp.round for stamp in held if stamp), default=0)
            self._stage.oracle.forget_vertices(host.index, highest)
            host.start()
            self._world.marks["old copy"] += 1

    def reorder(self) -> None:
        self._network.straggling = self._random.choice((0, 0.05, 0.3))

    def lose(self) -> None:
        self._network.loss = self._random.choice((0, 0.02, 0.1, 0.4))

    def partition(self) -> None:
        """Cut some replicas off from the rest, in one direction or both."""
        everyone = range(len(self._stage.hosts))
        side = [index for index in everyone if self._world.chance(0.4)]
        cut = set(product(side, (index for index in everyone if index not in side)))
        self._network.cut = cut if self._world.chance(0.3) else cut | {(b, a) for a, b in cut}
        self._later(5, 60, self._network.cut.clear)

    def slow_down(self) -> None:
        """So much, at times, that a replica's vertices pass the horizon."""
        delays = self._random.uniform(0, 3 * min(self._stage.genesis.horizon_rounds, 16))
        self._network.slow = {self._random.choice(self._hosts).index: self._seconds(delays)}

    def ambush(self) -> None:
        """Leave a leader barely enough support, seen by few. Safety must hold even though this
        adversary, unlike a real one, knows the coin in advance.
        """
        self._network.schedules[Ambush] = Ambush(self._stage).hold_s

    def crash(self) -> None:
        """Crash one replica or all, a few steps from now, with or without a power cut."""
        for host in self._hosts if self._world.chance(0.15) else [self._random.choice(self._hosts)]:
            host.crash_after_steps = self._random.randrange(25)
            host.crash_cuts_power = self._world.chance(0.6)
            self._later(3, 40, host.start)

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
            if host.node:
                files = host.disk.copy()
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
                host.disk.replace_with({})
            if self._world.chance(0.8):
                host.apps.blank()
            self._world.marks["wipe"] += 1
            self._later(0, 30, host.start)

    def keep_copy(self) -> None:
        """Copy a replica's data, to be put back when the faults end.

        Not beside hostile hosts: one could deny holding a later vertex, and show it afterwards.
        """
        for host in () if self._stage.scenario.hostile else self._victims:
            if host not in self._old_copies or self._world.chance(0.7):
                self._old_copies[host] = host.disk.copy(), host.apps.saves[-1:]

    def _mend_later(self, host: Host) -> None:
        self._later(2, 10, host.start)  # Too soon, as a supervisor would.
        self._later(10, 30, partial(self._revive, host))

    def _revive(self, host: Host) -> None:
        host.crash_after_steps = None
        host.disk.is_full = host.disk.fails_syncs = False
        host.start()

    def _strike(self, fault: Callable[["Mischief"], None]) -> None:
        fault(self)
        self._later(10, 60, partial(self._strike, fault))

    def _later(self, least: float, most: float, action: Callable[[], None]) -> None:
        delay_s = self._seconds(self._random.uniform(least, most))
        self._world.after(delay_s, lambda: None if self._healed else action())

    def _seconds(self, delays: float) -> float:
        return delays * self._network.mean_delay_s


FAULTS: dict[str, Callable[[Mischief], None]] = {
    "reorder": Mischief.reorder,
    "loss": Mischief.lose,
    "partition": Mischief.partition,
    "slow": Mischief.slow_down,
    "ambush": Mischief.ambush,
    "crash": Mischief.crash,
    "full-disk": Mischief.fill_disk,
    "failed-sync": Mischief.fail_syncs,
    "bit-flip": Mischief.flip_bits,
    "wipe": Mischief.wipe,
    "old-copy": Mischief.keep_copy,
}
