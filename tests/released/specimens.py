"""The applications of the transcript. They must not change."""

import enum
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Annotated
from uuid import UUID

from msgspec import Meta

import fides_bft


class Wing(enum.Enum):
    EAST = 1
    WEST = 2


@dataclass
class Exhibit:
    """A field of every kind that a snapshot or a call can hold."""

    wing: Wing
    mark: bytes
    title: str
    count: int
    weight: float
    is_real: bool
    price: Decimal
    number: UUID
    bought: datetime
    made: date
    loan: timedelta
    size: tuple[int, int]
    notes: list[str | None]
    rooms: dict[int, str]


class Museum(fides_bft.Replicated):
    exhibits: list[Exhibit] = []  # noqa: RUF012
    favourite: Exhibit | None = None
    visitors: set[str] = set()  # noqa: RUF012

    @fides_bft.command
    def acquire(self, exhibit: Exhibit) -> int:
        self.exhibits.append(exhibit)
        self.favourite = exhibit
        return len(self.exhibits)

    @fides_bft.command
    def visit(self, party: Annotated[int, Meta(ge=1)] = 1) -> tuple[str, int, int, int]:
        context = self.context
        self.visitors.add(context.client)
        return context.client, context.position, context.time_ms, party

    @fides_bft.command
    def survey(self, lengths: dict[int, float]) -> int:
        return len(lengths)

    @fides_bft.command
    def fail(self, how: str) -> int:
        self.visitors.add(how)
        if how == "refuse":
            raise fides_bft.Rejected("closed\non\x1b Mond\xe4ys\u2028" + "!" * 500)
        if how == "raise":
            raise KeyError(how)
        return how

    @fides_bft.query
    def catalogue(self) -> list[Exhibit]:
        return self.exhibits


class Careless(fides_bft.StateMachine):
    """It has no queries, and its results break the rules."""

    def apply(self, command, context):
        return bytes(int(command)) if command else "text"

    def snapshot(self):
        return []

    def restore(self, chunks):
        pass
