"""A replica's phases, and the transitions between them. `spec/` uses the same names."""

from enum import Enum


class Phase(Enum):
    CATCHING_UP = "catching up"
    """Its state is in no epoch that it can follow: it needs the chain, or a snapshot."""
    ACTIVE = "active"
    """It is a member of the latest epoch, and free to commit."""
    RECOVERING = "recovering"
    """A unanimous recovery may end the epoch at its last commit, so it commits no further yet."""
    CLOSING = "closing"
    """It has voted for the next epoch, and awaits the other members' votes."""
    DRAINING = "draining"
    """It knows the next epoch, and executes what is left of its own."""
    NOT_MEMBER = "not a member"
    """The latest epoch does not list it."""


TRANSITIONS = {
    Phase.CATCHING_UP: {Phase.ACTIVE, Phase.DRAINING, Phase.NOT_MEMBER},
    Phase.NOT_MEMBER: {Phase.CATCHING_UP},
    Phase.ACTIVE: {Phase.RECOVERING, Phase.CLOSING, Phase.DRAINING, Phase.CATCHING_UP},
    Phase.RECOVERING: {Phase.ACTIVE, Phase.CLOSING, Phase.DRAINING, Phase.CATCHING_UP},
    Phase.CLOSING: {Phase.DRAINING, Phase.CATCHING_UP},
    Phase.DRAINING: {Phase.CATCHING_UP},
}
"""A replica starts in the first. It returns there when it leaves an epoch, by its last commit or by
a snapshot of a later one.
"""
