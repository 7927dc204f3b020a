"""Commit rules. A rule only lays out the slots; `ordering` decides them."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple, Protocol

from fides_bft.codec import bits, unpack_mask
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.vertex import Vertex
from fides_bft.errors import ConfigError


class Slot(NamedTuple):
    round: int
    leader: int | None
    """None where the coin picks the leader."""
    support_rounds: tuple[int, ...]
    """Where support is counted. Safety needs all of them to lie before the next slot's round."""


class Rule(Protocol):
    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        """The slots that follow the last anchor, without end."""

    def standing(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        """What the next cursor remembers about the members, once these vertices commit."""


class Waves:
    """The paper's rule: waves of four rounds, each led from its first and judged in its fourth."""

    def slots(self, cursor: Cursor) -> Iterator[Slot]:
        for round in count(cursor.anchor + 4 if cursor.anchor else 1, 4):
            yield Slot(round, None, (round + 3,))

    def standing(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        return ()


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

    def fast_leader(self, cursor: Cursor) -> int:
        """Rotate among the members whose vertices have lately been cited most.

        If some of them are carrying requests, rotate among those: an anchor's own payload commits
        a round sooner than anyone else's.
        """
        scores, loads = cursor.standing[::2], cursor.standing[1::2]
        if not scores:
            return 0
        best = max(scores)
        favoured = [member for member, score in enumerate(scores) if 4 * score >= 3 * best]
        favoured = [member for member in favoured if loads[member]] or favoured
        return favoured[cursor.anchor % len(favoured)]

    def standing(self, cursor: Cursor, committed: Sequence[Vertex], size: int) -> tuple[int, ...]:
        """Two figures for each member, which fade with every commit: a score for the strong edges
        to its vertices, and one for their carrying a payload.
        """
        standing = [figure * 3 // 4 for figure in cursor.standing or [0] * 2 * size]
        for vertex in committed:
            for member in bits(unpack_mask(vertex.stamp.parents)):
                standing[2 * member] += 64
            if vertex.body.payload:
                standing[2 * vertex.stamp.source + 1] = 16
        return tuple(standing)


RULES: dict[str, Rule] = {"pipelined": Pipelined(), "waves": Waves()}
DEFAULT_RULE = "pipelined"


def rule_named(name: str) -> Rule:
    if name not in RULES:
        raise ConfigError(f"unknown ordering {name!r}: choose from {', '.join(RULES)}")
    return RULES[name]
