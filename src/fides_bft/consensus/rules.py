"""Commit rules. A rule only lays out the slots; `ordering` decides them."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple, Protocol

from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.vertex import Vertex
from fides_bft.enclave.committee import COIN_DEPTH


class Slot(NamedTuple):
    round: int
    leader: int | None
    """None where the coin picks the leader."""
    support_rounds: tuple[int, ...]
    """Where support is counted. Safety needs all of them to lie before the next slot's round."""
    coin_depth: int = COIN_DEPTH
    """The vertices that reveal its leader cite a quorum of the round this far past its own."""


class Rule(Protocol):
    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        """The slots that follow the last anchor, without end."""

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        """What the next cursor remembers about the members, once these vertices commit."""

    def reveals_coin_in(self, round: int) -> bool:
        """Whether the vertices of this round could ever be asked for a slot's leader."""


class Waves:
    """The paper's rule: waves of four rounds, each led from its first and judged in its fourth."""

    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        for round in count(cursor.anchor + 4 if cursor.anchor else 1, 4):
            yield Slot(round, None, (round + 3,))

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        return ()

    def reveals_coin_in(self, round: int) -> bool:
        return round % 4 == 1 and round > 1


class Pipelined:
    """An anchor in every round while the network is kind, and the coin's slots when it is not.

    The slot right after an anchor has a leader known in advance, and needs one round of support.
    An adversary can always starve it. The coin's slots count support in their fifth round as well
    as their fourth, because a hostile host can open the coin before the fourth is settled.
    """

    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        fast = cursor.anchor + 1
        yield Slot(fast, self.fast_leader(cursor), (fast + 1,))
        for round in count(fast + 2, 5):
            yield Slot(round, None, (round + 3, round + 4))

    def reveals_coin_in(self, round: int) -> bool:
        return True

    def fast_leader(self, cursor: Cursor) -> int:
        """Rotate among the members whose vertices have lately been cited most.

        An anchor's own payload commits a round sooner than anyone else's. So right after a lull,
        the member that carried the last request leads: a lone client's next one will go there too.
        """
        if not cursor.reputation:
            return 0
        carrier, empty_commits, *scores = cursor.reputation
        best = max(scores)
        favoured = [member for member, score in enumerate(scores) if 4 * score >= 3 * best]
        if empty_commits == 1 and carrier in favoured:
            return carrier
        return favoured[cursor.anchor % len(favoured)]

    def reputation(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        """Who last carried a request, the commits since then, and a score for each member.

        A member scores for each strong edge to it, and every commit fades older scores.
        """
        carrier, empty_commits, *scores = cursor.reputation or (0, 1, *[0] * size)
        empty_commits += 1
        scores = [score * 3 // 4 for score in scores]
        for vertex in committed:
            for member in bits(unpack_mask(vertex.header.parents)):
                scores[member] += 64
            if vertex.body.payload:
                carrier, empty_commits = vertex.header.source, 0
        return carrier, empty_commits, *scores


RULES: dict[str, Rule] = {"pipelined": Pipelined(), "waves": Waves()}
DEFAULT_RULE = "pipelined"
