"""The divergence alarm: replicas compare the digests that chain their commits and results."""

from collections import deque
from collections.abc import Mapping
from itertools import islice
from types import MappingProxyType
from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.base.codec import Count, Message
from fides_bft.errors import Halt
from fides_bft.membership.epoch import Epoch

_Mark = Annotated[bytes, Meta(max_length=8)]


class CommitDigests(Message, frozen=True, tag="Trail"):
    """The first bytes of the digests of the sender's latest commits, up to `position`."""

    position: Count
    marks: Annotated[tuple[_Mark, ...], Meta(min_length=1, max_length=limits.COMPARED_COMMITS)]


class DivergenceCheck:
    def __init__(self, position: int, digest: bytes) -> None:
        self._position = self._shared = position
        self._marks = deque([digest[:8]], maxlen=limits.COMPARED_COMMITS)
        self._ahead: dict[bytes, CommitDigests] = {}
        self._differs_from: dict[bytes, int] = {}

    def record(self, digest: bytes) -> None:
        self._position += 1
        self._marks.append(digest[:8])

    def share(self) -> CommitDigests:
        """Our commits since the last call, and the one before them."""
        count, self._shared = self._position - self._shared + 1, self._position
        return CommitDigests(self._position, tuple(islice(reversed(self._marks), count))[::-1])

    def receive(self, peer: bytes, digests: CommitDigests) -> None:
        if digests.position <= self._position:
            self._compare(peer, digests)
        else:
            self._ahead.setdefault(peer, digests)

    def check(self, epoch: Epoch, doubts: Mapping[int, str] = MappingProxyType({})) -> None:
        """Stop if f+1 others differ from us, since at least one of them is correct."""
        for peer, digests in list(self._ahead.items()):
            if digests.position <= self._position:
                self._compare(peer, self._ahead.pop(peer))
        differing = [member for member in epoch.members if member.key in self._differs_from]
        if len(differing) > (faults := epoch.committee.faults):
            position = sorted(self._differs_from[member.key] for member in differing)[faults]
            names = [member.name for member in differing]
            raise diverged("results", position, names, doubts.get(position))

    def _compare(self, peer: bytes, digests: CommitDigests) -> None:
        ours = islice(reversed(self._marks), self._position - digests.position, None)
        # Digests are chained, so those that differ are the newest ones.
        for age, (mark, own) in enumerate(zip(reversed(digests.marks), ours, strict=False)):
            if mark == own:
                if age == 0:
                    self._differs_from.pop(peer, None)
                break
            position = digests.position - age
            self._differs_from[peer] = min(position, self._differs_from.get(peer, position))


def diverged(what: str, position: int, others: list[str], doubt: str | None = None) -> Halt:
    """`doubt` is an error that the application raised then, which may have been the machine's."""
    names = ", ".join(others)
    if doubt:
        return Halt(
            f"diverged: the application failed at commit {position} with {doubt}, unlike at"
            f" {names}: mend that and restart this replica, and if it recurs rebuild its state"
        )
    return Halt(
        f"diverged: at commit {position} this replica and {names} differ in their {what}. Make the"
        " application deterministic and the same everywhere, then rebuild this replica's state"
    )
