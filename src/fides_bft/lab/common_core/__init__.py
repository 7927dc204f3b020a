"""The paper's k-round common core at n = 2f+1, computed through the real commit rule."""

from dataclasses import dataclass
from fractions import Fraction
from random import Random

from fides_bft.lab.common_core import adversary, chance, wave

PAPER_CHANCES = {1: 0.9419, 2: 0.9869, 3: 0.9970}
"""That a four-round wave commits under random parents, by f."""


@dataclass(frozen=True)
class Finding:
    faults: int
    rounds: int
    worst_dag: wave.Wave
    committable: list[int]
    """The leaders that commit in that DAG."""
    paper_committable: int
    exact_chance: Fraction
    sampled_chance: float
    paper_chance: float | None

    @property
    def agrees(self) -> bool:
        """With the paper, to the four places that it gives."""
        is_as_likely = self.paper_chance in (None, round(float(self.exact_chance), 4))
        return is_as_likely and len(self.committable) == self.paper_committable


def examine(faults: int, samples: int, seed: int) -> list[Finding]:
    """Waves of two, three and four rounds."""
    cases = (
        (adversary.two_rounds(faults), 0, None),
        (adversary.three_rounds(faults), 2, None),
        (adversary.four_rounds(faults), faults + 1, PAPER_CHANCES.get(faults)),
    )
    return [
        Finding(
            faults,
            len(worst),
            worst,
            wave.committable(worst, faults),
            paper_committable,
            chance.exact(faults, len(worst)),
            chance.sampled(faults, len(worst), samples, Random(f"{seed} {faults} {len(worst)}")),
            paper_chance,
        )
        for worst, paper_committable, paper_chance in cases
    ]
