"""The waves that leave the fewest committable leaders. Each vertex cites exactly f+1.

The f hostile members keep back their vertices of the last round, so a leader commits only if all
of the other f+1 reach it.
"""

from fides_bft.lab.common_core.wave import Wave


def two_rounds(faults: int) -> Wave:
    """Deal the (f+1)² edges out evenly. They come to at most f a leader, except at f = 1."""
    size, quorum = 2 * faults + 1, faults + 1
    dealt = [[(quorum * voter + edge) % size for edge in range(quorum)] for voter in range(quorum)]
    return [[[]] * size, dealt]


def three_rounds(faults: int) -> Wave:
    """Everyone cites leaders 0 and 1. Each other leader is missed by one vertex of the last round.

    The second round has two camps. The f vertices of one cite the same f-1 other leaders, which a
    last vertex misses by citing only the other camp. That camp's f+1 vertices share the remaining
    f leaders, each leaving out one. A last vertex misses such a leader by citing the first camp and
    the vertex that left it out.

    The paper's own construction, from sliding windows, has no solution at f = 3 or 4.
    """
    size = 2 * faults + 1
    common, shared = range(2, faults + 1), range(faults + 1, size)
    first_camp = [[0, 1, *common]] * faults
    second_camp = [
        [0, 1, *(leader for leader in shared if leader != left_out)]
        for left_out in (*shared, shared[0])
    ]
    last = [[*range(faults), faults + index] for index in range(faults)]
    return [[[]] * size, first_camp + second_camp, [*last, [*range(faults, size)]]]


def four_rounds(faults: int) -> Wave:
    """The hostile members keep back all their vertices. No schedule does worse in four rounds."""
    quorum = faults + 1
    later = [[*range(quorum)]] * quorum
    return [[[]] * quorum, later, later, later]
