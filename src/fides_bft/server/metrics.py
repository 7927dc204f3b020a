"""A reading as Prometheus metrics. docs/monitoring.md lists them, and their names are for good."""

import math
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.server.monitor import Reading


def families(reading: Reading | None, is_ready: bool) -> Iterator[Metric]:
    """With no reading yet, only readiness: zeros would look like a replica that lost its state."""
    yield GaugeMetricFamily("fides_ready", "1 if this replica can commit, else 0.", int(is_ready))
    if reading is None:
        return
    epoch, report, activity = reading.epoch, reading.report, reading.activity
    health, storage = reading.health, reading.storage
    facts = epoch.trust_facts()
    labels = {name: str(facts[name]) for name in ("trust", "trusted", "restart", "ordering")}
    yield InfoMetricFamily(
        "fides_cluster", "The cluster and what it trusts.", labels | {"id": epoch.cluster.hex()}
    )
    running = {"release": versions.RELEASE, "app": epoch.charter.app}
    yield InfoMetricFamily("fides_replica", "What this replica runs.", running)
    for name, meaning, value in [
        ("members", "Members in the latest epoch.", epoch.committee.size),
        ("quorum", "Members that a round needs.", epoch.committee.quorum),
        ("spare", "How many more members may fail, if those linked to it are ready.", health.spare),
        ("degraded", "1 if failures have left none to spare, else 0.", int(health.is_degraded)),
        ("epoch", "The epoch that this replica executes.", report.epoch),
        ("round", "Its highest round in that epoch.", report.round),
        ("commit_position", "The last commit that it executed.", report.position),
        ("checkpoint_position", "The commit of its latest checkpoint.", storage.checkpoint),
        ("checkpoint_age_seconds", "Since it stored that checkpoint.", storage.checkpoint_age_s),
        ("state_bytes", "The size of that checkpoint's snapshot.", storage.state_bytes),
        ("disk_bytes", "The space that its data folder takes.", storage.disk_bytes),
        ("peers_linked", "Other members that it has a link to.", reading.peers),
        ("clients_linked", "Clients' connections to it.", reading.clients),
        ("backlog_bytes", "Requests that wait for it to propose them.", reading.mempool_bytes),
    ]:
        # NaN is no figure, and so sets off no alert on a threshold.
        yield GaugeMetricFamily(f"fides_{name}", meaning, math.nan if value is None else value)
    yield CounterMetricFamily(
        "fides_slow_calls", "Calls to the application that held it up.", reading.slow_calls
    )
    yield CounterMetricFamily(
        "fides_committed_requests",
        "The whole cluster's requests, each of one or many commands.",
        activity.requests,
    )
    yield CounterMetricFamily(
        "fides_committed_bytes", "The size of those requests.", activity.request_bytes
    )
    edges = [*(str(edge_ms / 1000) for edge_ms in limits.LATENCY_BUCKETS_MS), "+Inf"]
    yield HistogramMetricFamily(
        "fides_commit_latency_seconds",
        "From this replica's proposing a vertex with requests to its having executed them.",
        list(zip(edges, accumulate(reading.latencies), strict=True)),
        activity.latency_ms / 1000,
    )
