"""The paper's experiments as lists of points, at the two presets' sizes.

The paper's parameters are used where it gives them. Where it names no f or network, they are 5 and
the injected delay. Every delay is a round trip, as its default of 100 ms is.

It gives no load but "saturating", from a client for each replica. Here each keeps 12 calls of 1,000
puts in flight with 2f+1 replicas, and 8 with 3f+1, so that all protocols carry about 24f calls and
none gains from having more clients. The `peak` experiments keep 1,000 calls in flight, or 64 for
each client if that is fewer. Many more would only wait in queues.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.consensus.registry import default_trusted, orderings
from fides_bft.consensus.rules import RULES
from fides_bft.lab.points import ALL, Point

PROTOCOLS = tuple((ordering, default_trusted(ordering)) for ordering in orderings())
COMPONENTS = tuple(
    (ordering, trusted) for ordering in RULES for trusted in ("none", "mc", "rac", "rng", ALL)
)
ENCLAVE = "enclave"
"""This experiment has no points: it shows part of the costs."""


class Experiment(NamedTuple):
    name: str
    title: str
    kind: Literal["curve", "bars", "series", "stages", "components", "beside", "enclave"]
    x: str
    """The field of a point that varies."""
    points: Sequence[Point]


@dataclass(frozen=True)
class Preset:
    samples: int
    """Of each microbenchmark."""
    timed_f: int
    """The larger size at which each protocol's own code is timed."""
    faults: tuple[int, ...]
    peak_faults: tuple[int, ...]
    f: int
    """In place of the paper's 5. Twice this stands for its 10."""
    batches: tuple[int, ...]
    rates: tuple[int, ...]
    delays_ms: tuple[int, ...]
    jitters: tuple[float, ...]
    turnovers: int
    """For small clusters under faults or jitter, whose commits are irregular."""
    crash_s: float
    real_faults: tuple[int, ...]
    real_s: float
    real_orderings: tuple[str, ...]
    """Those that are measured in the crash and with each component."""


PRESETS = {
    "quick": Preset(
        samples=200,
        timed_f=4,
        faults=(2, 4),
        peak_faults=(2,),
        f=2,
        batches=(100, 1000, 8000),
        rates=(20_000, 200_000),
        delays_ms=(0, 50, 150),
        jitters=(0.1, 0.9),
        turnovers=4,
        crash_s=4.0,
        real_faults=(1,),
        real_s=2.0,
        real_orderings=("pipelined",),
    ),
    "full": Preset(
        samples=1000,
        timed_f=8,
        faults=(2, 5, 10, 20),
        peak_faults=(2, 10, 20),
        f=5,
        batches=(100, 500, 1000, 2000, 4000, 8000, 12000),
        rates=(50_000, 150_000, 300_000, 500_000, 700_000, 1_000_000),
        delays_ms=(0, 25, 50, 100, 150),
        jitters=(0.1, 0.3, 0.5, 0.7, 0.9),
        turnovers=16,
        crash_s=10.0,
        real_faults=(1, 2),
        real_s=8.0,
        real_orderings=orderings(),
    ),
}

_PEAK_CALLS = 1000
_MANY_TURNOVERS = 16
_NETWORKS = {"lan": "on a LAN", "regions": "across four regions", "din": "with 100 ms injected"}


def experiments(preset: Preset, cores: int) -> list[Experiment]:
    """`cores` is how many this machine has, for the model to share as the real processes do."""
    return [*_measured(preset, cores), *_simulated(preset)]


def _each(setups: Iterable[tuple[str, str]] = PROTOCOLS, **fields: Any) -> list[Point]:
    calls: Any = {setup: {"calls": 12 if "mc" in setup[1] else 8} for setup in setups}
    return [_longer(Point(*setup, **usual | fields)) for setup, usual in calls.items()]


def _longer(point: Point) -> Point:
    """A coin needs many tosses to average out, and with 2f+1 replicas there is time for them."""
    is_cheap = "mc" in point.trusted and point.turnovers >= _MANY_TURNOVERS
    return replace(point, turnovers=3 * point.turnovers) if is_cheap else point


def _measured(preset: Preset, cores: int) -> Iterable[Experiment]:
    def beside(points: Iterable[Point], **fields: Any) -> list[Point]:
        timed = (replace(point, shared_cores=cores, **fields) for point in points)
        return [each for point in timed for each in (replace(point, source="measured"), point)]

    def chosen(setups: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        return [setup for setup in setups if setup[0] in preset.real_orderings]

    window: Any = {"warm_up_s": 1 + preset.real_s * 0.4, "seconds": preset.real_s}
    for network in ("lan", "din"):
        points = (point for f in preset.real_faults for point in _each(f=f, network=network))
        title = f"Real processes {_NETWORKS[network]}, and the model on the same cores"
        yield Experiment(f"real-{network}", title, "beside", "f", beside(points, **window))
    title = "Real processes with each trusted component, and the model on the same cores"
    components = beside(_each(chosen(COMPONENTS), f=1), **window)
    yield Experiment("real-components", title, "beside", "f", components)
    title = f"Real processes with a crash at {preset.crash_s:g} s, and the model on the same cores"
    yield Experiment(
        "real-crash", title, "series", "f", beside(_crash(preset, 1, chosen(PROTOCOLS)))
    )
    title = "One call to the software enclave, which is a process and no TEE"
    yield Experiment(ENCLAVE, title, "enclave", "", ())


def _crash(preset: Preset, f: int, setups: Iterable[tuple[str, str]]) -> list[Point]:
    """The window is the time after the crash."""
    times: Any = dict.fromkeys(("crash_s", "warm_up_s", "seconds"), preset.crash_s)
    return _each(setups, f=f, fault="crash", faulty=f, **times)


def _simulated(preset: Preset) -> Iterable[Experiment]:
    def curve(name: str, title: str, x: str, values: Iterable[float], **fields: Any) -> Experiment:
        points = [point for value in values for point in _each(PROTOCOLS, **fields | {x: value})]
        return Experiment(name, title, "curve", x, points)

    f, most = preset.f, limits.REQUESTS_IN_FLIGHT
    long: dict[str, Any] = {"f": f, "turnovers": preset.turnovers}
    for network, where in _NETWORKS.items():
        yield curve(f"scale-{network}", f"Against f, {where}", "f", preset.faults, network=network)
    # On a LAN the usual load saturates already. There is time for the largest size only once.
    for network, sizes in (("regions", preset.peak_faults), ("din", preset.peak_faults[:2])):
        title = f"Against f, {_NETWORKS[network]}, with up to {_PEAK_CALLS:,} calls in flight"
        heavy = [
            replace(point, calls=min(most, _PEAK_CALLS // point.replicas))
            for faults in sizes
            for point in _each(f=faults, network=network, turnovers=3)
        ]
        yield Experiment(f"peak-{network}", title, "curve", "f", heavy)
    yield curve("batch", f"Against batch size, f = {f}", "batch", preset.batches, f=f)
    paced: Any = {
        "f": 2 * f,
        "calls": most,
        "warm_up_s": 3.0,
        "seconds": max(2.0, preset.real_s * 0.625),
    }
    yield curve("load", f"Against offered load, f = {2 * f}", "rate", preset.rates, **paced)
    yield curve("delay", f"Against injected delay, f = {f}", "rtt_ms", preset.delays_ms, f=f)
    title = f"Against failed leaders, f = {f}"
    yield curve("leaders", title, "faulty", range(f + 1), fault="leaders", **long)
    title = f"With {f} crashes at {preset.crash_s:g} s, f = {f}"
    yield Experiment("crash", title, "series", "f", _crash(preset, f, PROTOCOLS))
    attacked = _each(**long) + _each(fault="delivery", faulty=f, **long)
    yield Experiment("delivery", f"Under the delivery attack, f = {f}", "bars", "faulty", attacked)
    title = f"Against jitter on a delay of 500 ms, f = {f}"
    yield curve("jitter", title, "jitter", preset.jitters, rtt_ms=500, **long)
    yield Experiment("stages", f"Where a vertex's time goes, f = {f}", "stages", "f", _each(**long))
    title = f"Each trusted component alone, and all three, f = {2 * f}"
    components = _each(COMPONENTS, f=2 * f, turnovers=max(4, preset.turnovers // 2))
    yield Experiment("components", title, "components", "trusted", components)
