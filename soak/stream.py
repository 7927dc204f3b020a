"""Batches of keys that are each written once, and the check that none is lost."""

import asyncio
import random
from contextlib import suppress

from fides_bft import kv
from fides_bft.errors import OutcomeUnknown, Rejected
from fides_bft.limits import KIB
from soak.history import Outcome

BATCH_KEYS = 20
_READ_BATCHES = 250


def pairs_of(batch: int) -> dict[bytes, bytes]:
    return {b"u%d.%d" % (batch, i): b"%d" % (batch * BATCH_KEYS + i) for i in range(BATCH_KEYS)}


class Stream:
    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []
        """Of each batch."""
        self.acknowledged = 0

    async def write_one(self, db: kv.AsyncClient, rng: random.Random) -> None:
        await asyncio.sleep(rng.uniform(0, 0.02))
        batch = len(self.outcomes)
        self.outcomes.append("unknown")
        try:
            await db.put_many(pairs_of(batch) | _ballast(8 * KIB))
        except Rejected:
            self.outcomes[batch] = "rejected"
        except OutcomeUnknown:
            pass
        else:
            self.outcomes[batch] = "ok"
            self.acknowledged += 1

    async def read_back(self, db: kv.AsyncClient) -> tuple[int, list[str]]:
        """Returns the number of acknowledged keys that are lost, and what is wrong."""
        lost_keys, faults = 0, []
        for first in range(0, len(self.outcomes), _READ_BATCHES):
            batches = range(first, min(first + _READ_BATCHES, len(self.outcomes)))
            keys = [key for batch in batches for key in pairs_of(batch)]
            stored = dict(zip(keys, await db.get_many(keys), strict=True))
            for batch in batches:
                outcome, pairs = self.outcomes[batch], pairs_of(batch)
                intact = sum(stored[key] == value for key, value in pairs.items())
                is_whole, is_absent = intact == BATCH_KEYS, all(stored[k] is None for k in pairs)
                lost_keys += BATCH_KEYS - intact if outcome == "ok" else 0
                if not ((is_whole and outcome != "rejected") or (is_absent and outcome != "ok")):
                    faults.append(f"batch {batch} ({outcome}) has {intact} of {BATCH_KEYS} keys")
        return lost_keys, faults


async def pour(db: kv.AsyncClient) -> None:
    """Bring the next checkpoint nearer."""
    with suppress(OutcomeUnknown):
        await db.put_many(_ballast(128 * KIB))


def _ballast(size_bytes: int) -> dict[bytes, bytes]:
    """Adds to the log and not to the state, whose growth would space the checkpoints out."""
    return {b"ballast": bytes(size_bytes)}
