"""What a command asks of the store, and how the store's results make its reply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fides_bft import limits
from fides_bft.gateway.redis.replies import Reply, Unsupported
from fides_bft.kv.commands import Scan, Step, Transaction


@dataclass(slots=True)
class Plan:
    steps: list[Step]
    finish: Callable[[Any], Reply]
    """Given the list of the steps' results, or the result of `whole`."""
    whole: Scan | Transaction | None = None
    """Instead of steps, a command that cannot be part of a transaction."""
    refusal: str = "ERR"
    """What precedes the reason if none of it was run."""

    def __post_init__(self) -> None:
        if len(self.steps) > limits.TRANSACTION_STEPS:
            raise Unsupported(
                f"ERR a command is limited to {limits.TRANSACTION_STEPS} keys: split this one"
            )

    @property
    def needs_store(self) -> bool:
        return bool(self.steps or self.whole)


def at_once(reply: Reply) -> Plan:
    return Plan([], lambda _: reply)


def together(plans: list[Plan]) -> Plan:
    """One atomic step, whose reply is the list of theirs."""

    def finish(results: list[object]) -> list[Reply]:
        replies, start = [], 0
        for plan in plans:
            replies.append(plan.finish(results[start : start + len(plan.steps)]))
            start += len(plan.steps)
        return replies

    steps = [step for plan in plans for step in plan.steps]
    return Plan(steps, finish, refusal="EXECABORT Transaction discarded because of:")
