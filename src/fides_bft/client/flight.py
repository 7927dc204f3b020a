"""A client's calls, and the requests under way that carry them."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from fides_bft.errors import FidesError
from fides_bft.wire.requests import Failure, Reply, Request

Results = list[bytes | Failure]


class FutureLike(Protocol):
    """A future, of asyncio's kind or of threads'."""

    def done(self) -> bool: ...
    def set_result(self, results: Results, /) -> None: ...
    def set_exception(self, error: BaseException, /) -> None: ...


@dataclass(slots=True)
class Call:
    commands: list[bytes]
    size_bytes: int
    future: FutureLike
    deadline_s: float
    results: Results | None = None
    """Those of its first commands, if a reply had no room for all."""

    def fail(self, error: FidesError) -> None:
        if not self.future.done():
            self.future.set_exception(error)


@dataclass(slots=True, eq=False)
class Flight:
    request: Request
    calls: list[Call]
    witnesses: set[bytes]
    """Replicas connected since before the request existed: they report its first outcome too."""
    votes: dict[bytes, dict[bytes, set[bytes]]]
    """Who gave each outcome, for each signed copy by its id. Only a query has several copies."""
    epoch: int
    """The latest that the client knew when it first signed the request."""
    began_s: float
    deadline_s: float
    wordings: dict[bytes, dict[int, str]] = field(default_factory=dict)
    """How each replica last worded the refusals that it gave as codes."""
    early: dict[bytes, Reply] = field(default_factory=dict)
    """Each replica's last reply from an epoch that the client did not know, but may yet learn."""
    ordered_at: float = math.inf
    """The earliest commit that a reply has named."""
    missed: set[bytes] = field(default_factory=set)
    """Replicas for whose sake it was repeated, since their reply was lost with an earlier link."""
    is_trial: bool = False
    target: bytes | None = None
    """The replica that has it, unless that one declined it or was lost."""
    tried: set[bytes] = field(default_factory=set)
    sends: int = 0
    sent_s: float = -math.inf
    is_urgent: bool = False
    """Whether it is to be sent again at once, since no reply is to be expected."""
    is_spent: bool = False
    """For a query, which replicas answer only once: whether this copy can bring no quorum."""
    overtaken_s: float | None = None
    """When it counts as dropped, given that a request sent after it has been answered."""

    @property
    def voters(self) -> set[bytes]:
        """Those that have answered the latest copy."""
        return set().union(*next(reversed(self.votes.values())).values())

    def keep_wording(self, replica: bytes, wording: dict[int, str]) -> None:
        """There is at most one for each command, and one for the whole request."""
        if len(wording) <= 1 + sum(len(call.commands) for call in self.calls):
            self.wordings[replica] = wording
