"""A client's calls, the requests under way that carry them, and the replies that those have had."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.errors import FidesError
from fides_bft.wire import requests
from fides_bft.wire.requests import EpochReply, Failure, Outcome, Reply, Request

Results = list[bytes | Failure]

_EARLY_REPLY_BYTES = limits.FRAME_BYTES // limits.REQUESTS_IN_FLIGHT
"""So one replica can make us hold at most a frame's worth of replies that we cannot count yet."""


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
    """For a query, which replicas answer only once: whether an answer to this copy was missed."""
    overtaken_s: float | None = None
    """When it counts as dropped, given that a request sent after it has been answered."""

    @property
    def voters(self) -> set[bytes]:
        """Those that have answered the latest copy."""
        return set().union(*next(reversed(self.votes.values())).values())

    def count(self, replica: bytes, reply: Reply) -> set[bytes] | None:
        """Returns all who have given this outcome, unless the replica has given too many."""
        votes = self.votes[reply.request]
        earlier = sum(1 for voters in votes.values() if replica in voters)
        if earlier:
            self.witnesses.discard(replica)
        if earlier >= limits.OUTCOMES_PER_REPLICA:
            return None
        voters = votes.setdefault(crypto.digest("outcome", reply.outcome), set())
        voters.add(replica)
        self.ordered_at = min(self.ordered_at, reply.position)
        wording = reply.wording if isinstance(reply, EpochReply) else None
        # There is at most one for each command, and one for the whole request.
        if wording and len(wording) <= 1 + sum(len(call.commands) for call in self.calls):
            self.wordings[replica] = wording
        return voters

    def keep_early(self, replica: bytes, reply: Reply) -> None:
        self.witnesses.discard(replica)  # It may have told us that the request was applied.
        if len(codec.encode(reply)) <= _EARLY_REPLY_BYTES:
            self.early[replica] = reply

    def has_missed(self, replica: bytes) -> bool:
        """Given that it has executed the request: whether its reply went with an earlier link."""
        voters = (voters for votes in self.votes.values() for voters in votes.values())
        return not any(replica in known for known in (self.witnesses, self.missed, *voters))

    def worded(self, outcome: Outcome, voters: set[bytes], needed: int) -> Outcome:
        """With words in place of its codes, if enough of those who gave it agree on them."""
        wordings = [wording for voter, wording in self.wordings.items() if voter in voters]
        agreed = next((each for each in wordings if wordings.count(each) >= needed), None)
        return requests.worded(outcome, agreed) if agreed else outcome

    def hand_out(self, results: Results) -> list[Call]:
        """Ends the calls that these answer. Returns the rest, whose commands have not all run."""
        start = 0
        for index, call in enumerate(self.calls):
            own = results[start : start + len(call.commands)]
            start += len(own)
            if len(own) < len(call.commands):
                if own:
                    call.commands = call.commands[len(own) :]
                    call.results = (call.results or []) + own
                return self.calls[index:]
            if not call.future.done():
                call.future.set_result(call.results + own if call.results else own)
        return []
