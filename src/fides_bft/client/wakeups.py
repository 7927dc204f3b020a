"""Waking callers once something has been written.

Replicas' reports of writes are only hints, since what was written is then asked through the log.
Waiting for f+1 of them keeps a liar from waking a caller for nothing.
"""

import asyncio

from fides_bft import limits
from fides_bft.client.links import Links
from fides_bft.errors import Rejected
from fides_bft.wire.messages import ReportWrites


def _settle(future: "asyncio.Future[bool]", result: bool) -> None:
    if not future.done():
        future.set_result(result)


class Wakeups:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._reports: dict[bytes, int] = {}
        self._written = -1
        """The latest commit with a write that f+1 members have reported."""
        self._waiting: dict[asyncio.Future[bool], int] = {}
        self._is_wanted = False

    async def wait(self, position: int, wait_s: float) -> bool:
        if position <= self._written or wait_s <= 0:
            return position <= self._written
        if len(self._waiting) >= limits.WATCHES:
            raise Rejected(f"one client can have at most {limits.WATCHES} watches waiting")
        if not self._is_wanted:
            self._is_wanted = True
            for replica in list(self._links.open):
                self.connected(replica)
        loop = asyncio.get_running_loop()
        woken: asyncio.Future[bool] = loop.create_future()
        timer = loop.call_later(wait_s, _settle, woken, False)
        self._waiting[woken] = position
        try:
            return await woken
        finally:
            timer.cancel()
            del self._waiting[woken]

    def connected(self, replica: bytes) -> None:
        """Called at every heartbeat too, which makes up for a report that a full link dropped."""
        if self._is_wanted:
            self._links.send(replica, ReportWrites())

    def receive(self, replica: bytes, position: int) -> None:
        epoch = self._links.cluster.epoch
        self._reports[replica] = position
        reports = sorted(self._reports.get(member, -1) for member in epoch.indices)
        if (written := reports[-1 - epoch.committee.faults]) > self._written:
            self._written = written
            for woken, wanted in self._waiting.items():
                if wanted <= written:
                    _settle(woken, True)

    def close(self) -> None:
        for woken in self._waiting:
            _settle(woken, False)
