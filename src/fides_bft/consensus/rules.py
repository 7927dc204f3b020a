"""Commit rules. A rule only lays out the slots; `ordering` decides them."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple, Protocol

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


RULES: dict[str, Rule] = {"waves": Waves()}
DEFAULT_RULE = "waves"


def rule_named(name: str) -> Rule:
    if name not in RULES:
        raise ConfigError(f"unknown ordering {name!r}: choose from {', '.join(RULES)}")
    return RULES[name]
