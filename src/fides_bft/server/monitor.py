"""How a replica stands: for clients that ask, for its metrics, and for its log.

It may be asked in the middle of a call to the application, so it only ever reads the node.
"""

import math
import time
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from logging import Logger
from pathlib import Path

from fides_bft import limits
from fides_bft.base import codec, framing, versions
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.health import Health
from fides_bft.replica.node import Node
from fides_bft.server.data_folder import DataFolder
from fides_bft.server.meter import Meter
from fides_bft.wire.messages import Activity, Details, Report, Storage


@dataclass(frozen=True)
class Reading:
    """Taken at one moment, and safe to hand to another thread."""

    taken_s: float
    epoch: Epoch
    report: Report
    peers: int
    clients: int
    mempool_bytes: int
    health: Health
    storage: Storage
    slow_calls: int
    activity: Activity
    latencies: tuple[int, ...]


class Monitor:
    def __init__(
        self, node: Node, peers: Mapping[bytes, object], clients: Sized, data: Path, logger: Logger
    ) -> None:
        """`peers` and `clients` are the server's links, as they come and go."""
        self._node = node
        self._peers = peers
        self._clients = clients
        self._logger = logger
        self._data = DataFolder(data)
        self.meter = Meter()
        self.latest: Reading | None = None
        """None until the replica serves."""
        self.slow_call: str | None = None
        """A sentence on the application's present or recent slow call, for whoever times it."""
        self.slow_calls = 0
        self.is_busy = False
        """Whether that call has run for so long that the replica is not ready."""
        self._logged: str | None = "starting"
        self._viewed_s, self._dag_view = -math.inf, b""

    def report(self) -> Report:
        node = self._node
        unready_reason = node.unready_reason(time.monotonic())
        if self.is_busy:
            unready_reason = "busy: a slow call holds it up"
        linked, needed = self._linked(), node.epoch_store.latest.committee.quorum - 1
        if linked < needed:
            unready_reason = f"linked to {linked} peers, and a quorum needs {needed}"
        round, progress = node.driver.consensus.dag.top if node.driver else 0, node.progress
        shown = unready_reason and codec.printable(unready_reason)
        return Report(progress.epoch, round, progress.position, progress.digest, shown)

    def details(self) -> Details:
        node = self._node
        slow_call = self.slow_call and codec.printable(self.slow_call)
        return Details(
            versions.RELEASE,
            versions.LATEST,
            node.upgrade.approves,
            node.phase.value,
            slow_call,
            self._data.storage(node.checkpoint_position),
        )

    def dag_view_frame(self) -> bytes:
        if time.monotonic() - self._viewed_s > limits.DAG_VIEW_S:
            self._dag_view = framing.frame(self._node.dag_view())
            self._viewed_s = time.monotonic()
        return self._dag_view

    def read(self) -> Reading:
        node, report = self._node, self.report()
        self.latest = Reading(
            time.monotonic(),
            node.epoch_store.latest,
            report,
            self._linked(),
            len(self._clients),
            node.mempool_bytes,
            Health(node.epoch_store.latest, (report.unready_reason is None) + self._following()),
            self._data.storage(node.checkpoint_position),
            self.slow_calls,
            self.meter.activity(),
            tuple(self.meter.latencies),
        )
        return self.latest

    def log_any_change(self) -> None:
        report = self.read().report
        if self._logged == report.unready_reason:
            return
        self._logged = report.unready_reason
        if report.unready_reason is None:
            self._logger.info("ready, in epoch %d at commit %d", report.epoch, report.position)
        else:
            self._logger.warning(
                "not ready, at commit %d: %s", report.position, report.unready_reason
            )

    def _following(self) -> int:
        """The other members that are linked and know the latest epoch.

        Peers do not tell each other whether they are ready, so some of these may not be.
        """
        latest, claimed = self._node.epoch_store.latest, self._node.epoch_store.claimed
        linked = latest.indices.keys() & self._peers.keys()
        return sum(claimed.get(peer, -1) >= latest.number for peer in linked)

    def _linked(self) -> int:
        return len(self._node.epoch_store.latest.indices.keys() & self._peers.keys())
