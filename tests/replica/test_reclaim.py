"""The checkpoints that are made for their disk space: where they fall, and that they end."""

from itertools import pairwise

from fides_bft import limits
from fides_bft.consensus.dag import Cursor
from fides_bft.replica.checkpoint.reclaim import Reclaim
from fides_bft.replica.execution.progress import Progress
from fides_bft.wire.checkpoints import Checkpoint

HORIZON = 8
PERIOD_S = limits.RECLAIM_QUIET_S
CYCLE_S = PERIOD_S * limits.RECLAIM_PERIODS


def at(second, volume_bytes):
    """A commit and a round a second."""
    return Progress(second, time_ms=1000 * second, volume_bytes=volume_bytes, cursor=Cursor(second))


def checkpoints(seconds, writes=(), size_bytes=0, lying=False, volume_bytes=2**40):
    commits = [at(second, volume_bytes) for second in seconds]
    reclaim, made, written = Reclaim(HORIZON, commits[0]), [], 0
    for before, now in pairwise(commits):
        written = now.position if now.position in writes else written
        reclaim.committed(now, written)
        held = [Checkpoint(0, each, each, size_bytes, bytes(32)) for each in made[-2:]]
        is_wanted = reclaim.is_wanted(now, held, now.position if lying else 0)
        if reclaim.take(before, now, size_bytes, is_wanted):
            made.append(now.position)
    return made


def test_two_follow_the_last_write_and_then_none():
    assert checkpoints(range(1, 2 * CYCLE_S), writes=range(35)) == [50, 60]


def test_none_for_a_cluster_that_has_little_on_disk():
    assert checkpoints(range(1, 2 * CYCLE_S), writes=range(35), volume_bytes=1000) == []


def test_a_cluster_that_is_never_quiet_has_one_a_cycle():
    seconds = range(1, 2 * CYCLE_S + 1)
    assert checkpoints(seconds, writes=seconds) == [CYCLE_S, 2 * CYCLE_S]


def test_a_trickle_of_writes_or_a_lying_member_gets_only_the_allowance():
    seconds, most = range(CYCLE_S - 1, 3 * CYCLE_S), 2 * (limits.RECLAIM_CHECKPOINTS + 1)
    assert len(checkpoints(seconds, writes=seconds[::60])) == most
    assert len(checkpoints(seconds, lying=True)) == most


def test_a_larger_state_spaces_them_wider_on_the_same_grid():
    size_bytes = 3 * PERIOD_S * limits.RECLAIM_BYTES_PER_S
    assert checkpoints(range(1, CYCLE_S), size_bytes=size_bytes) == [4 * PERIOD_S, 8 * PERIOD_S]
