"""Delays, losses and partitions. Messages between replicas may overtake each other."""

from collections.abc import Callable, Iterable
from itertools import permutations
from statistics import fmean

from fides_bft.errors import ConfigError
from fides_bft.sim.bandwidth import Bandwidth
from fides_bft.sim.world import World

_DELAY_S = 0.05

# Round figures for one way between the US East, the US West, Europe and East Asia.
_REGIONS_S = (
    (0.001, 0.035, 0.045, 0.085),
    (0.035, 0.001, 0.075, 0.055),
    (0.045, 0.075, 0.001, 0.115),
    (0.085, 0.055, 0.115, 0.001),
)

JITTER = {"steady": 0.02, "jitter": 0.9, "regions": 0.02}
"""Each delay is uniform within this fraction of its link's mean."""


class Network:
    def __init__(
        self, world: World, model: str, size: int, link_bytes_s: float | None = None
    ) -> None:
        if model not in JITTER:
            raise ConfigError(f"unknown network {model!r}: choose from {', '.join(JITTER)}")
        self._world = world
        self._model = model
        self.bandwidth = Bandwidth(world, link_bytes_s)
        self.mean_delay_s = fmean(
            self._mean_s(*link) for link in permutations(range(max(size, 2)), 2)
        )
        self.schedules: dict[type, Callable[[int, int, object], float]] = {}
        """Each adversary's extra delay for a sender, a receiver and a message."""
        self.heal()

    def heal(self) -> None:
        self.loss = 0.0
        self.straggling = 0.0
        """The share of messages that take up to twenty times as long."""
        self.cut: set[tuple[int, int]] = set()
        self.slow: dict[int, float] = {}
        """Extra delay on all that a replica sends."""

    def isolate(self, replica: int, others: Iterable[int]) -> None:
        self.cut |= {link for other in others for link in ((replica, other), (other, replica))}

    def delay_s(self, sender: int, receiver: int) -> float:
        jitter, random = JITTER[self._model], self._world.random
        delay_s = self._mean_s(sender, receiver) * random.uniform(1 - jitter, 1 + jitter)
        if self.straggling and self._world.chance(self.straggling):
            delay_s *= random.uniform(1, 20)
        return delay_s + self.slow.get(sender, 0.0)

    def drops(self, sender: int, receiver: int) -> bool:
        return (sender, receiver) in self.cut or (self.loss > 0 and self._world.chance(self.loss))

    def _mean_s(self, sender: int, receiver: int) -> float:
        return _REGIONS_S[sender % 4][receiver % 4] if self._model == "regions" else _DELAY_S
