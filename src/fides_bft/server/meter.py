"""Counts what a replica commits, at the cost of a few operations for each vertex."""

import time
from bisect import bisect_left

from fides_bft import limits
from fides_bft.consensus.ordering import Commit
from fides_bft.wire.messages import Activity


def _clock_ms() -> int:
    return time.time_ns() // 1_000_000


class Meter:
    def __init__(self) -> None:
        self._began_ms = _clock_ms()
        self._requests = self._request_bytes = self._latency_ms = 0
        self.latencies = [0] * (len(limits.LATENCY_BUCKETS_MS) + 1)
        """How many fell in each bucket, and past the last."""

    def committed(self, commit: Commit, own_index: int) -> None:
        for vertex in commit.vertices:
            if payload := vertex.body.payload:
                self._requests += len(payload)
                self._request_bytes += vertex.payload_bytes
                # Only our own vertices are dated by our own clock.
                if vertex.header.source == own_index and vertex.body.timestamp_ms >= self._began_ms:
                    latency_ms = max(0, _clock_ms() - vertex.body.timestamp_ms)
                    self._latency_ms += latency_ms
                    self.latencies[bisect_left(limits.LATENCY_BUCKETS_MS, latency_ms)] += 1

    def activity(self) -> Activity:
        return Activity(self._requests, self._request_bytes, sum(self.latencies), self._latency_ms)
