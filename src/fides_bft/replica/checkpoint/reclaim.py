"""Checkpoints that fall by the agreed time, so that deleted data gives its disk space back.

Other checkpoints are spaced by the log's volume, to which deleting adds next to nothing. Yet only a
checkpoint replaces an old snapshot and prunes the log. So until every snapshot that we keep is from
well after the last write, a commit is a checkpoint if it is the first

- of a *period*, and the cluster is quiet. There is an allowance of those.
- of a *cycle* of many periods, which also renews the allowance.

Periods are powers of two times the shortest, so replicas that reckon differently, as after a
restart, still meet. One that sees a checkpoint which lacks votes joins in at the next. A faulty
member can use up the allowance that way, and no more.
"""

from collections.abc import Sequence

from fides_bft import limits
from fides_bft.replica.execution.progress import Progress
from fides_bft.wire.checkpoints import Checkpoint


class Reclaim:
    def __init__(self, horizon_rounds: int, start: Progress) -> None:
        self._horizon_rounds = horizon_rounds
        self._written = start
        """The last commit with a write, as far as we know."""
        self._allowance = limits.RECLAIM_CHECKPOINTS

    def committed(self, progress: Progress, written: int) -> None:
        """`written` is the position of the last commit with a write."""
        if written > self._written.position:
            self._written = progress

    def renew(self) -> None:
        self._allowance = limits.RECLAIM_CHECKPOINTS

    def is_wanted(self, progress: Progress, certified: Sequence[Checkpoint], voted: int) -> bool:
        """`voted` is the latest commit at which any member has made a snapshot."""
        if max([progress.volume_bytes, *(c.size_bytes for c in certified)]) < (
            limits.RECLAIM_FROM_BYTES
        ):
            return False
        return (
            len(certified) < limits.SNAPSHOTS
            or not self._is_past_writes(certified[0].epoch, certified[0].anchor)
            or voted > certified[-1].position
        )

    def take(
        self, before: Progress, progress: Progress, snapshot_bytes: int, is_wanted: bool
    ) -> bool:
        """Whether this commit is a checkpoint."""
        period_ms = _period_ms(snapshot_bytes)
        if _next(before.time_ms, period_ms * limits.RECLAIM_PERIODS) <= progress.time_ms:
            self.renew()
            return is_wanted
        is_due = (
            is_wanted
            and self._allowance > 0
            and max(_next(before.time_ms, period_ms), self._quiet_ms) <= progress.time_ms
            and self._is_past_writes(progress.epoch, progress.cursor.anchor)
        )
        self._allowance -= is_due
        return is_due

    def due_ms(self, progress: Progress, snapshot_bytes: int) -> int:
        """From when a checkpoint that is wanted needs more commits."""
        period_ms = _period_ms(snapshot_bytes)
        if not self._allowance:
            return _next(progress.time_ms, period_ms * limits.RECLAIM_PERIODS)
        if not self._is_past_writes(progress.epoch, progress.cursor.anchor):
            return self._quiet_ms
        return max(_next(progress.time_ms, period_ms), self._quiet_ms)

    @property
    def _quiet_ms(self) -> int:
        return self._written.time_ms + limits.RECLAIM_QUIET_S * 1000

    def _is_past_writes(self, epoch: int, anchor: int) -> bool:
        """Whether a checkpoint there lets the log go up to the last write."""
        written = self._written
        return (epoch, anchor - self._horizon_rounds) > (written.epoch, written.cursor.anchor)


def _period_ms(snapshot_bytes: int) -> int:
    period_s = limits.RECLAIM_QUIET_S
    while period_s * limits.RECLAIM_BYTES_PER_S < snapshot_bytes:
        period_s *= 2
    return period_s * 1000


def _next(time_ms: int, period_ms: int) -> int:
    return (time_ms // period_ms + 1) * period_ms
