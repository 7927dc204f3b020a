"""The cluster, as the gateway reaches it."""

import asyncio
import dataclasses
import logging
import math
import time
from typing import Any

from fides_bft import limits
from fides_bft.client import AsyncClient
from fides_bft.client.aio import LoopTransport
from fides_bft.client.connection import Connection
from fides_bft.client.flight import FutureLike
from fides_bft.client.ops import status
from fides_bft.client.settings import Settings
from fides_bft.errors import Rejected
from fides_bft.wire.requests import Kind

_log = logging.getLogger("gateway")


class NotKv(Rejected):
    """The cluster runs another application, which would take our commands for its own."""


class KvConnection(Connection):
    """Both protocols' commands pass here."""

    def submit(self, kind: Kind, commands: list[bytes], future: FutureLike) -> None:
        if (app := self.links.cluster.epoch.charter.app) != "kv":
            raise NotKv(f"the cluster runs {app}, and not kv: call it with its own client")
        super().submit(kind, commands, future)


class Upstream(AsyncClient):
    """A client that connects at once, and so follows every change of members, called or not."""

    def __init__(self, settings: Settings) -> None:
        self.connection = KvConnection(settings)
        super().__init__(LoopTransport(settings, self.connection))
        self._settings = settings
        self._asking: asyncio.Task[dict[str, Any]] | None = None
        self._stale_s = -math.inf
        self._logged = "ready"

    async def close(self) -> None:
        if self._asking:
            self._asking.cancel()
            await asyncio.wait([self._asking])
        await super().close()

    def latest_settings(self) -> Settings:
        """With the latest known members: those in the file may all have left."""
        return dataclasses.replace(self._settings, cluster=self.connection.links.cluster)

    async def status(self) -> dict[str, Any]:
        """What `fides status --json` prints. Callers at about one time share an answer."""
        if not self._asking or (self._asking.done() and time.monotonic() >= self._stale_s):
            self._asking = asyncio.create_task(self._ask())
        return await asyncio.shield(self._asking)

    async def _ask(self) -> dict[str, Any]:
        timeout_s = min(self._settings.timeout_s, limits.GATEWAY_STATUS_S)
        settings = dataclasses.replace(self.latest_settings(), timeout_s=timeout_s)
        report = await status.status(settings)
        self._stale_s = time.monotonic() + limits.GATEWAY_STATUS_AGE_S
        self._log_any_change(report)
        return report

    def _log_any_change(self, report: dict[str, Any]) -> None:
        state = (
            "not ready" if not report["ready"] else "degraded" if report["degraded"] else "ready"
        )
        if state == self._logged:
            return
        self._logged = state
        if state == "ready":
            _log.info("the cluster is ready")
        else:
            rows = [f"{r['name']}: {r['trouble']}" for r in report["replicas"] if r["trouble"]]
            _log.warning("the cluster is %s (%s)", state, "; ".join(rows))
