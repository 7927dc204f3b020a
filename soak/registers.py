"""Callers that contend for a few keys, and record what they see."""

import asyncio
import itertools
import random
import time
from typing import Any

from fides_bft import kv
from fides_bft.errors import OutcomeUnknown, Rejected
from soak.history import Call, Kind, Outcome

REGISTERS = ("a", "b", "c")
COUNTERS = ("m", "n")


class Registers:
    def __init__(self) -> None:
        self.history: list[Call] = []
        self.completed = 0
        self._origin_s = time.monotonic()
        self._values = (f"v{number}" for number in itertools.count())
        self._last_seen: dict[str, Any] = {}

    def now_s(self) -> float:
        """The history's clock."""
        return time.monotonic() - self._origin_s

    async def call_one(self, db: kv.AsyncClient, rng: random.Random) -> None:
        await asyncio.sleep(rng.uniform(0, 0.01))  # Or the callers would move in step.
        key, draw = rng.choice(REGISTERS + COUNTERS), rng.random()
        if draw < 0.4:
            await self._call(db, "get", key)
        elif key in COUNTERS:
            await self._call(db, "incr", key, 1)
        elif draw < 0.65:
            await self._call(db, "put", key, next(self._values))
        elif draw < 0.9:
            await self._call(db, "cas", key, self._last_seen.get(key), next(self._values))
        else:
            await self._call(db, "delete", key)

    async def read_all(self, db: kv.AsyncClient) -> bool:
        """Returns whether every read completed."""
        calls = [await self._call(db, "get", key) for key in REGISTERS + COUNTERS]
        return all(call.outcome == "ok" for call in calls)

    async def _call(self, db: kv.AsyncClient, kind: Kind, key: str, *arguments: Any) -> Call:
        outcome: Outcome = "unknown"
        began_s, result = self.now_s(), None
        try:
            result = await getattr(db, kind)(key, *arguments)
            result = result.decode(errors="replace") if isinstance(result, bytes) else result
            outcome = "ok"
        except Rejected:
            outcome = "rejected"
        except OutcomeUnknown:
            pass
        finally:  # A call that is cancelled may take effect too.
            call = Call(key, kind, arguments, began_s, self.now_s(), outcome, result)
            self.history.append(call)
        if outcome == "ok":
            self.completed += 1
            if kind == "get":
                self._last_seen[key] = result
            elif kind == "put" or result is True:
                self._last_seen[key] = arguments[-1] if arguments else None
        return call
