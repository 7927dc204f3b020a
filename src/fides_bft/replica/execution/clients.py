"""What a replica keeps about its clients' calls. It is no part of the replicated state."""

from fides_bft import limits
from fides_bft.replica.execution.local_faults import describe, may_be_local
from fides_bft.replica.execution.queries import Queries
from fides_bft.replica.execution.repeats import Answered
from fides_bft.replica.execution.shares import Shares
from fides_bft.replica.execution.stopwatch import Stopwatch


class Clients:
    def __init__(self, stopwatch: Stopwatch | None = None) -> None:
        self.stopwatch = stopwatch or Stopwatch()
        self.answered = Answered()
        self.shares = Shares()
        self.queries = Queries(self.shares, self.stopwatch)
        self.doubts: dict[int, str] = {}
        """By position, the latest errors that may have been this machine's own."""
        self._error: tuple[int, BaseException] | None = None

    def raised(self, position: int, error: BaseException | None) -> None:
        if error is not None and may_be_local(error):
            self.doubts[position] = describe(error)
            if len(self.doubts) > limits.COMPARED_COMMITS:
                del self.doubts[next(iter(self.doubts))]
        if error is not None and self._error is None:
            self._error = position, error

    def take_error(self) -> tuple[int, BaseException] | None:
        """The first thing that the application has raised since, with the position of its call."""
        error, self._error = self._error, None
        return error
