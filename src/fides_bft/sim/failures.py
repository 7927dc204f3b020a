"""The ways in which a run can fail."""

from enum import StrEnum


class Failure(StrEnum):
    DISAGREEMENT = "disagreement"
    TWIN = "twin"
    """Two vertices were signed for one round, or a replica was about to."""
    WRONG_ANSWER = "wrong answer"
    LOST_WRITE = "lost write"
    SHORT_REPLAY = "short replay"
    """A write is lost although the log holds it."""
    LOST_STORAGE = "lost storage"
    """A replica went on answering with its data deleted."""
    UNWANTED_CHANGE = "unwanted change"
    """An epoch was opened that no quorum wanted by then."""
    EVICTION = "eviction"
    """A correct member's running enclave was replaced by a dead one."""
    READMISSIONS = "too many readmissions"
    BREACH = "breach"
    """A correct replica or enclave did something else that the protocol forbids."""
    HALT = "halt"

    EXCEPTION = "exception"
    STALL = "stall"
    LAG = "lag"
    """A correct replica stayed behind another."""
    SLOW_TRANSFER = "slow transfer"
    """Likewise, while blocks of a snapshot kept coming."""
    WASTE = "waste"
    FALSE_FLOOR = "false floor"
    FALSE_READINESS = "false readiness"
    REPEATED_REPLY = "repeated reply"
    EARLY_RESENDS = "early resends"
    NO_FAILOVER = "no failover"
    FAILED_FIRST_CALL = "failed first call"
    FAILED_CALL = "failed call"


UNSAFE = frozenset(
    {
        Failure.DISAGREEMENT,
        Failure.TWIN,
        Failure.WRONG_ANSWER,
        Failure.LOST_WRITE,
        Failure.SHORT_REPLAY,
        Failure.LOST_STORAGE,
        Failure.UNWANTED_CHANGE,
        Failure.EVICTION,
        Failure.READMISSIONS,
        Failure.BREACH,
        Failure.HALT,
    }
)


class Violation(BaseException):
    """Not an `Exception`, so that no code under test can swallow it."""

    def __init__(self, kind: Failure, what: str) -> None:
        super().__init__(what)
        self.kind = kind
