"""The gateway's own figures, for Prometheus."""

from collections.abc import Callable

import prometheus_client as prometheus

from fides_bft import limits

_PREFIX = "fides_gateway"


class Metrics:
    def __init__(self) -> None:
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(namespace=_PREFIX, registry=self._registry)
        self._requests = prometheus.Counter(
            f"{_PREFIX}_requests",
            "HTTP requests and Redis commands.",
            ["protocol", "operation", "outcome"],
            registry=self._registry,
        )
        self._durations = prometheus.Histogram(
            f"{_PREFIX}_request_duration_seconds",
            "How long they took, until their answers began.",
            ["protocol", "operation"],
            registry=self._registry,
            buckets=limits.GATEWAY_BUCKETS_S,
        )
        self._series: dict[
            tuple[str, str], tuple[dict[str, prometheus.Counter], prometheus.Histogram]
        ] = {}
        """Looking up labels costs more than counting does."""

    def observe(self, protocol: str, operation: str, outcome: str, duration_s: float) -> None:
        labels = protocol, operation
        if labels not in self._series and len(self._series) >= limits.GATEWAY_OPERATIONS:
            labels = protocol, "other"
        if labels not in self._series:
            # All three start at zero, or `rate` would miss the first failure.
            outcomes = {o: self._requests.labels(*labels, o) for o in ("ok", "rejected", "unknown")}
            self._series[labels] = outcomes, self._durations.labels(*labels)
        outcomes, durations = self._series[labels]
        outcomes[outcome].inc()
        durations.observe(duration_s)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        prometheus.Gauge(f"{_PREFIX}_{name}", meaning, registry=self._registry).set_function(read)

    def text(self) -> bytes:
        return prometheus.generate_latest(self._registry)
