"""The cluster's health for Prometheus. Unlike a replica, the gateway asks every member."""

from collections.abc import Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Gauge, generate_latest

_MEANINGS = {
    "spare": "How many more members may fail.",
    "degraded": "1 if failures have left none to spare, else 0.",
}


def text(status: Mapping[str, Any]) -> bytes:
    """From what `fides status --json` prints."""
    registry = CollectorRegistry()
    for name, meaning in _MEANINGS.items():
        Gauge(f"fides_gateway_{name}", meaning, registry=registry).set(status[name])
    return generate_latest(registry)
