"""Asks every replica how it stands, over and over, for as long as somebody is looking.

These are single replicas' words, and any may lie. So a figure for the whole cluster comes from the
middle of theirs, and the DAG is one named replica's.
"""

import asyncio
import dataclasses
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.client.links import Links
from fides_bft.client.ops.status import FIRST_DETAILS, trouble
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import Cluster
from fides_bft.membership.health import Health
from fides_bft.wire.dag_view import DagView
from fides_bft.wire.messages import (
    Activity,
    Details,
    GetActivity,
    GetDagView,
    GetDetails,
    GetReport,
    Report,
    ToClient,
)


class Rates(NamedTuple):
    requests_per_s: float
    bytes_per_s: float
    latency_ms: float | None
    """The mean, if there were proposals to measure."""


@dataclass(frozen=True)
class ReplicaStatus:
    """One member's. With no report it is down."""

    report: Report | None
    unready_reason: str | None
    rates: Rates | None = None
    details: Details | None = None


@dataclass(frozen=True)
class View:
    cluster: Cluster
    members: list[ReplicaStatus]
    dag_view: DagView | None = None
    witness: int | None = None
    """The index whose DAG view that is."""

    @property
    def health(self) -> Health:
        ready = sum(member.unready_reason is None for member in self.members)
        return Health(self.cluster.epoch, ready)

    @property
    def position(self) -> int | None:
        """The last commit that f+1 members claim, or else that all who answer do."""
        claims = sorted(member.report.position for member in self.members if member.report)
        return claims[-1 - self.cluster.epoch.committee.faults :][0] if claims else None

    @property
    def rates(self) -> Rates | None:
        """The members' medians. All count the same requests, but each times only its own."""
        if not (each := [member.rates for member in self.members if member.rates]):
            return None
        latencies_ms = [rates.latency_ms for rates in each if rates.latency_ms is not None]
        return Rates(
            median_low(rates.requests_per_s for rates in each),
            median_low(rates.bytes_per_s for rates in each),
            median_low(latencies_ms) if latencies_ms else None,
        )


@dataclass
class _Heard:
    """From one member, on its present link."""

    report: Report | None = None
    reported_s: float = 0.0
    details: Details | None = None
    why_down: str | None = None
    samples: deque[tuple[float, Activity]] = field(default_factory=deque)
    owes: set[type] = field(default_factory=set)
    """Only what was asked for is taken, so a replica cannot fill our memory."""

    def rates(self) -> Rates | None:
        if len(self.samples) < 2:
            return None
        (then_s, then), (now_s, now) = self.samples[0], self.samples[-1]
        requests, size_bytes = now.requests - then.requests, now.request_bytes - then.request_bytes
        proposals, latency_ms = now.proposals - then.proposals, now.latency_ms - then.latency_ms
        if min(requests, size_bytes, proposals, latency_ms) < 0 or now_s <= then_s:
            return None
        mean_ms = latency_ms / proposals if proposals else None
        return Rates(requests / (now_s - then_s), size_bytes / (now_s - then_s), mean_ms)


class StatusPoller:
    """It sends no request, so the cluster commits nothing on its account."""

    def __init__(self, settings: Settings) -> None:
        self._settings = dataclasses.replace(settings, session=None)
        self._task: asyncio.Task[None] | None = None
        self._first: asyncio.Event | None = None
        """Set once this spell of asking has a view. None between spells."""
        self._view = View(settings.cluster, [])
        self._looked_s = 0.0
        self._heard: dict[bytes, _Heard] = {}
        self._dag_view: DagView | None = None
        self._turn = 0
        """Whose turn it is to DAG view."""
        self._news = asyncio.Event()

    async def look(self) -> View:
        """The same object for everyone, until there is a newer one."""
        self._looked_s = time.monotonic()
        if (first := self._first) is None:
            first = self._first = asyncio.Event()
            self._task = asyncio.create_task(self._run(first))
        await first.wait()
        return self._view

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def _run(self, first: asyncio.Event) -> None:
        heard = self._heard = {}
        links = Links(
            dataclasses.replace(self._settings, cluster=self._view.cluster),
            self._receive,
            lambda member, reason: self._down(heard, member, reason),
        )
        try:
            await self._until(lambda: heard.keys() >= links.cluster.epoch.indices.keys())
            while time.monotonic() - self._looked_s < limits.POLL_LINGER_S:
                next_s = time.monotonic() + limits.POLL_S
                self._view = await self._ask(links)
                first.set()
                await asyncio.sleep(next_s - time.monotonic())
        finally:
            self._first = None
            first.set()
            await links.close()

    async def _ask(self, links: Links) -> View:
        cluster, heard = links.cluster, self._heard
        keys = list(cluster.epoch.indices)
        linked = [index for index, key in enumerate(keys) if key in links.open and key in heard]
        witness = min(linked, key=lambda index: (index - self._turn) % len(keys), default=None)
        self._dag_view = None
        for index in linked:
            asked: dict[type, object] = {Report: GetReport(), Activity: GetActivity()}
            if links.open[keys[index]].version == versions.FIRST:
                heard[keys[index]].details = FIRST_DETAILS
            else:
                asked[Details] = GetDetails()
            if index == witness:
                asked[DagView] = GetDagView()
            heard[keys[index]].owes = set(asked)
            for question in asked.values():
                links.send(keys[index], question)
        await self._until(lambda: not any(heard[keys[index]].owes for index in linked))

        members = [self._status(cluster, index) for index in range(len(keys))]
        dag_view = self._dag_view_for(cluster)
        if witness is not None:  # One that is no good gives up its turn, if another might be.
            is_worse = members[witness].unready_reason and any(
                not each.unready_reason for each in members
            )
            self._turn = witness + bool(dag_view is None or is_worse)
        return View(cluster, members, dag_view, witness if dag_view else None)

    def _dag_view_for(self, cluster: Cluster) -> DagView | None:
        dag_view, epoch = self._dag_view, cluster.epoch
        is_sound = dag_view and dag_view.epoch == epoch.number and dag_view.fits(len(epoch.members))
        return dag_view if is_sound else None

    def _status(self, cluster: Cluster, index: int) -> ReplicaStatus:
        heard = self._heard.get(cluster.epoch.members[index].key, _Heard())
        if heard.report is None or time.monotonic() - heard.reported_s > limits.POLL_WINDOW_S:
            why_down = heard.why_down or f"no answer from {cluster.addresses[index]}"
            return ReplicaStatus(None, trouble(why_down, None, cluster.epoch))
        unready_reason = trouble(heard.report, heard.details, cluster.epoch)
        return ReplicaStatus(heard.report, unready_reason, heard.rates(), heard.details)

    async def _until(self, condition: Callable[[], bool]) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(limits.POLL_S):
                while not condition():
                    self._news.clear()
                    await self._news.wait()

    def _down(self, heard: dict[bytes, _Heard], member: bytes, reason: str) -> None:
        heard[member] = _Heard(why_down=reason)
        self._news.set()

    def _receive(self, member: bytes, message: ToClient) -> None:
        heard, now_s = self._heard.setdefault(member, _Heard()), time.monotonic()
        heard.why_down = None
        self._news.set()
        if type(message) not in heard.owes:
            return
        heard.owes.remove(type(message))
        if isinstance(message, Report):
            heard.report, heard.reported_s = message, now_s
        elif isinstance(message, Details):
            heard.details = message
        elif isinstance(message, Activity):
            heard.samples.append((now_s, message))
            while now_s - heard.samples[0][0] > limits.POLL_WINDOW_S + limits.POLL_S / 2:
                heard.samples.popleft()
        elif isinstance(message, DagView):
            self._dag_view = message
