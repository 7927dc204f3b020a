"""One point of an experiment: what is run, and what comes of it."""

from collections.abc import Sequence
from statistics import fmean
from typing import Literal

import msgspec

from fides_bft.base import crypto
from fides_bft.errors import FidesError

ALL = "mc,rac,rng"
Source = Literal["measured", "simulated"]


class Point(msgspec.Struct, frozen=True):
    ordering: str
    trusted: str
    f: int
    source: Source = "simulated"
    shared_cores: int = 0
    """The cores that all replicas and clients share. With 0, each has a machine of its own."""
    network: Literal["lan", "din", "regions"] = "din"
    rtt_ms: int = 100
    """The injected delay, there and back, where the network is `din`."""
    jitter: float = 0.0
    batch: int = 1000
    """Puts in each call."""
    calls: int = 8
    """In flight from each client. There are as many clients as replicas."""
    rate: int = 0
    """Puts offered each second by all clients. With 0, each call follows the last at once."""
    fault: Literal["none", "leaders", "crash", "delivery"] = "none"
    faulty: int = 0
    crash_s: float = 0.0
    warm_up_s: float = 0.0
    seconds: float = 0.0
    """The window. With 0, `turnovers` and `rounds` set it."""
    turnovers: int = 4
    """The window lasts until the calls in flight have been replaced this many times."""
    rounds: int = 10
    """And for this many rounds at least."""
    seed: int = 0

    @property
    def replicas(self) -> int:
        return (2 if "mc" in self.trusted else 3) * self.f + 1

    @property
    def key(self) -> str:
        return crypto.digest("point", msgspec.to_builtins(self)).hex()[:20]

    @property
    def faulty_indices(self) -> list[int]:
        """Spread over the list, so as not to favour any rotation. Attackers sit together."""
        if self.fault == "delivery":
            return list(range(self.faulty))
        return [self.replicas - 1 - i * self.replicas // self.faulty for i in range(self.faulty)]

    def home(self, client: int) -> int:
        """The replica that a client tries first: none that is faulty from the start."""
        avoided = () if self.fault == "crash" else self.faulty_indices
        indices = [index for index in range(self.replicas) if index not in avoided]
        return indices[client % len(indices)]

    def session_id(self, client: int) -> bytes:
        return (client * self.replicas + self.home(client) + self.replicas).to_bytes(16)

    def describe(self) -> str:
        usual = msgspec.structs.asdict(Point(self.ordering, self.trusted, self.f, self.source))
        shown = "shared_cores", "rtt_ms", "jitter", "batch", "calls", "rate", "fault", "faulty"
        unusual = (
            f"{name}={getattr(self, name)}" for name in shown if getattr(self, name) != usual[name]
        )
        head = f"{self.source} {self.ordering} ({self.trusted}) f={self.f} {self.network}"
        return " ".join((head, *unusual))


class Result(msgspec.Struct, frozen=True):
    throughput: float
    """Puts a second, counted at the clients on f+1 matching replies."""
    mean_ms: float
    p50_ms: float
    p99_ms: float
    calls_ended: int
    window_s: float
    rounds_run: int
    """From the start, warm-up included."""
    series: tuple[float, ...] = ()
    """The throughput in each second from the start."""
    stages_ms: tuple[float, ...] = ()
    """The mean time that a vertex with requests spends in each of `STAGES`."""
    busy: float | None = None
    """The share of its time for which a correct replica's thread is working or syncing."""
    repeated: float | None = None
    """The share of ordered requests that had been ordered before, as their clients sent again."""
    fetched: float | None = None
    """The share of the bytes between replicas that answered fetches."""


STAGES = "dissemination", "construction", "commitment", "execution"

Ended = tuple[float, float]
"""When a call ended, and how long it took."""


def summarise(
    point: Point, ended: Sequence[Ended], opens_s: float, closes_s: float, rounds: int
) -> Result:
    taken_ms = sorted(1000 * took_s for end_s, took_s in ended if opens_s < end_s <= closes_s)
    if not taken_ms:
        raise FidesError(f"no call ended within the window of {closes_s - opens_s:.3g} s")
    series = [0.0] * (int(closes_s) if point.fault == "crash" else 0)
    for end_s, _ in ended:
        if int(end_s) < len(series):
            series[int(end_s)] += point.batch
    return Result(
        throughput=len(taken_ms) * point.batch / (closes_s - opens_s),
        mean_ms=fmean(taken_ms),
        p50_ms=taken_ms[len(taken_ms) // 2],
        p99_ms=taken_ms[len(taken_ms) * 99 // 100],
        calls_ended=len(taken_ms),
        window_s=closes_s - opens_s,
        rounds_run=rounds,
        series=tuple(series),
    )
