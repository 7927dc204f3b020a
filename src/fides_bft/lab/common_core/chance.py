"""The chance that a wave commits, if every round is full and each vertex cites f+1 at random."""

from fractions import Fraction
from math import comb
from random import Random

from fides_bft.lab.common_core import wave


def exact(faults: int, rounds: int) -> Fraction:
    """Counts the DAGs by how many vertices of each round reach the leader, round after round."""
    size, quorum = 2 * faults + 1, faults + 1
    choices = comb(size, quorum)
    dags_by_reach = {1: 1}
    for _ in range(rounds - 1):
        following = dict.fromkeys(range(size + 1), 0)
        for reaching, dags in dags_by_reach.items():
            misses = comb(size - reaching, quorum)
            for hits in following:
                ways = comb(size, hits) * (choices - misses) ** hits * misses ** (size - hits)
                following[hits] += dags * ways
        dags_by_reach = following
    committing = sum(dags for reaching, dags in dags_by_reach.items() if reaching >= quorum)
    return Fraction(committing, sum(dags_by_reach.values()))


def sampled(faults: int, rounds: int, samples: int, random: Random) -> float:
    """Each sample is a new DAG and one toss of the coin."""
    committed = sum(
        wave.commits(
            wave.build(random_wave(faults, rounds, random), faults),
            random.randrange(2 * faults + 1),
        )
        for _ in range(samples)
    )
    return committed / samples


def random_wave(faults: int, rounds: int, random: Random) -> wave.Wave:
    members = range(2 * faults + 1)
    later = [[random.sample(members, faults + 1) for _ in members] for _ in range(rounds - 1)]
    return [[[]] * len(members), *later]
