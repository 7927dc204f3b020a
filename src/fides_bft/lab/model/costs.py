"""What each step of the real code costs. `calibration` measures these for the model."""

from bisect import bisect_left
from collections.abc import Mapping
from statistics import linear_regression
from typing import NamedTuple

import msgspec


class Line(NamedTuple):
    """Seconds, as a function of some count."""

    fixed_s: float = 0.0
    each_s: float = 0.0

    def __call__(self, count: float) -> float:
        return self.fixed_s + self.each_s * count

    @classmethod
    def through(cls, samples: Mapping[int, float]) -> "Line":
        """Noise must not make anything cost less than nothing."""
        slope, intercept = linear_regression(list(samples), list(samples.values()))
        if slope < 0:
            return cls(sum(samples.values()) / len(samples))
        return cls(max(0.0, intercept), slope)


class EnclaveCall(msgspec.Struct, frozen=True):
    trusted: str
    quorum: int
    median_s: float
    p99_s: float


class Costs(msgspec.Struct, frozen=True):
    sign: Line
    verify: Line
    hash: Line
    """By bytes of payload."""
    message: Line
    """By bytes, at each end of a TLS link."""
    append: Line
    """By bytes, for one record of the log."""
    sync_work: Line
    sync_wait: Line
    """By bytes unsynced: the processor's part, and the rest."""
    step: Line
    """A node's step with nothing to do."""
    execute: Line
    """One request, by puts, with the check of its signature."""
    submit: Line
    """A client's making one call, by puts."""
    coin_share: Line
    coin_check: Line
    coin_toss: Line
    """These two by shares."""
    enclave_calls: tuple[EnclaveCall, ...]
    receive: dict[str, Line] = {}
    poll: dict[str, Line] = {}
    """By replicas: each protocol's own code, with its small hashes, for one message or poll."""

    def enclave_s(self, trusted: str, quorum: int) -> float:
        """Between the two nearest sizes measured. An enclave checks the quorum for `rng` too."""
        like = "mc,rac,rng" if "rac" in trusted or "rng" in trusted else trusted
        calls = [call for call in self.enclave_calls if call.trusted == like]
        above = bisect_left(calls, quorum, 1, len(calls) - 1, key=lambda call: call.quorum)
        low, high = calls[above - 1 : above + 1]
        share = max(0, quorum - low.quorum) / (high.quorum - low.quorum)
        return max(0.0, low.median_s + share * (high.median_s - low.median_s))


def setup_name(ordering: str, trusted: str) -> str:
    return f"{ordering} ({trusted})"
