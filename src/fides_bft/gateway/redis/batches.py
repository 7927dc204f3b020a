"""Running one connection's plans on the cluster: in order, and many to a round trip.

Only the commands of one call are sure to run in order, so a connection has one call under way.

A batch goes as one transaction. That bounds the values that come back, since the store refuses
whole a result that is too large, and the batch is then tried at half its length. But a watch sees
only a transaction's last write to a key. So a batch that writes a key twice goes as separate
commands, and must fetch no values.
"""

import asyncio
from collections.abc import Iterable
from typing import cast

import msgspec

from fides_bft import limits
from fides_bft.client import results
from fides_bft.client.connection import Connection
from fides_bft.client.session import Results
from fides_bft.errors import FidesError, OutcomeUnknown, Rejected
from fides_bft.gateway.redis.plans import Plan, together
from fides_bft.gateway.redis.replies import Error, Reply, Unknown
from fides_bft.kv.commands import Count, Get, Put, Scan, Step, Transaction, encode
from fides_bft.kv.draft import is_read
from fides_bft.wire.requests import Kind

_LATE = "the cluster did not answer in time: see `fides status`"


def _written(steps: list[Step]) -> set[bytes]:
    keys: set[bytes] = set()
    for step in steps:
        if not isinstance(step, Get | Count):
            keys.update(step.pairs if isinstance(step, Put) else [step.key])
    return keys


def _first_batch(plans: Iterable[Plan]) -> list[list[Plan]]:
    """As many as can share a call, in a list for each of its commands."""
    batch: list[Plan] = []
    written: set[bytes] = set()
    steps, fetches, rewrites = 0, False, False
    for plan in plans:
        keys = _written(plan.steps)
        steps += len(plan.steps)
        fetches = fetches or any(isinstance(step, Get) for step in plan.steps)
        would_rewrite = rewrites or not written.isdisjoint(keys)
        is_full = steps > limits.TRANSACTION_STEPS or (fetches and would_rewrite)
        if batch and (is_full or plan.whole or batch[0].whole):
            break
        batch.append(plan)
        written |= keys
        rewrites = would_rewrite
    return [[plan] for plan in batch] if rewrites else [batch]


def _failed(plan: Plan, error: FidesError) -> Reply:
    if not plan.needs_store:
        return plan.finish([])
    if isinstance(error, Rejected):
        return Error(f"{plan.refusal} {error}")
    return Unknown(f"UNKNOWN the command may or may not take effect: {error}")


class Batches:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._length = limits.REDIS_BATCH_COMMANDS
        self._call: asyncio.Future[Results] | None = None

    async def run_some(self, plans: list[Plan]) -> list[Reply]:
        """The replies to as many of the first plans as were settled, which may be none."""
        groups = _first_batch(plans[: self._length])
        batch = [plan for group in groups for plan in group]
        if not any(plan.needs_store for plan in batch):
            return [plan.finish([]) for plan in batch]
        joined = [together(group) if len(group) > 1 else group[0] for group in groups]
        try:
            outcomes = await self._submit(joined)
        except FidesError as error:
            outcomes = [error] * len(groups)
        if len(batch) > 1 and all(isinstance(outcome, Rejected) for outcome in outcomes):
            self._length = len(batch) // 2
            return []
        if isinstance(outcomes[0], bytes) and len(outcomes[0]) < limits.RESULT_BYTES // 2:
            self._length = min(max(self._length, 2 * len(batch)), limits.REDIS_BATCH_COMMANDS)
        replies: list[Reply] = []
        for group, whole, outcome in zip(groups, joined, outcomes, strict=True):
            if isinstance(outcome, FidesError):
                replies += [_failed(plan, outcome) for plan in group]
            else:
                reply = whole.finish(msgspec.msgpack.decode(outcome))
                replies += cast("list[Reply]", reply) if len(group) > 1 else [reply]
        return replies

    def give_up(self, reason: str) -> None:
        """Stop waiting for the call that is under way, if there is one."""
        if self._call and not self._call.done():
            self._call.set_exception(OutcomeUnknown(reason))

    async def _submit(self, plans: list[Plan]) -> list[bytes | FidesError]:
        commands = [plan.whole or Transaction({}, plan.steps, goes_on=True) for plan in plans]
        writes = not all(isinstance(command, Scan) or is_read(command) for command in commands)
        loop = self._connection.loop
        call: asyncio.Future[Results] = loop.create_future()
        kind = Kind.APPLY if writes else Kind.QUERY
        self._connection.submit(kind, list(map(encode, commands)), call)
        self._call = call
        timer = loop.call_later(limits.REDIS_CALL_S, self.give_up, _LATE)
        try:
            return results.each(await call)
        finally:
            self._call = None
            timer.cancel()
