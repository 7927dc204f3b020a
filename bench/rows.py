"""What is compared with what, and the targets."""

import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass

from bench import disk, etcd, fides, syncobj
from bench.common import Figures
from bench.report import Check
from fides_bft import limits
from fides_bft.lab.harness.load import KEY_BYTES, VALUE_BYTES, Load

FIDES, ETCD, PYSYNCOBJ, DISK = "Fides", "etcd", "PySyncObj", "disk"
BATCH = 1000

# Two checkpoints fall due in a run at half load, unless that takes too many times `--seconds`.
_CHECKPOINTS = 2.1
_LONGEST_RUN = 4


@dataclass
class Bench:
    seconds: float
    runs: dict[str, dict[str, list[Figures]]]
    """So far, by row and system."""


Run = Callable[[Bench], Figures]


@dataclass(frozen=True)
class Row:
    systems: dict[str, Run]
    checks: list[Check]


def _under(batch: int, concurrency: int, run: Callable[..., Figures], **plan: str) -> Run:
    def measure(bench: Bench) -> Figures:
        load = Load(batch, concurrency, bench.seconds)
        return asdict(load) | run(load, **plan)

    return measure


_at_peak = _under(BATCH, 32, fides.run)


def _at_half_load(bench: Bench) -> Figures:
    peaks = bench.runs.get("disk", {}).get(FIDES) or [_at_peak(bench)]
    rate = statistics.median(peak["throughput"] for peak in peaks) / 2
    # The puts' own bytes are a floor on the log's volume.
    interval_s = limits.CHECKPOINT_BYTES / (KEY_BYTES + VALUE_BYTES) / rate
    seconds = min(max(bench.seconds, _CHECKPOINTS * interval_s), _LONGEST_RUN * bench.seconds)
    load = Load(BATCH, 32, seconds, rate=rate)
    figures = fides.run(load)
    intervals = figures["operations"] / rate / interval_s
    return asdict(load) | figures | {"checkpoint_intervals": round(intervals, 2)}


def _faster(title: str, peer: str, target: float) -> Check:
    return Check(title, "/s", (FIDES, "throughput"), (peer, "throughput"), at_least=target)


# Each peer has the number of calls in flight that suits it, where the workload leaves that open.
ROWS = {
    "disk": Row(
        {FIDES: _at_peak, ETCD: _under(BATCH, 8, etcd.run)},
        [_faster("Disk store, 1,000 puts a request", ETCD, 4)],
    ),
    "memory": Row(
        {
            FIDES: _under(BATCH, 32, fides.run, store="memory"),
            PYSYNCOBJ: _under(BATCH, 8, syncobj.run),
        },
        [_faster("Memory store, 1,000 puts a request", PYSYNCOBJ, 5)],
    ),
    "single": Row(
        {
            FIDES: _under(1, 256, fides.run),
            ETCD: _under(1, 256, etcd.run),
            PYSYNCOBJ: _under(1, 256, syncobj.run),
        },
        [
            _faster("Single puts, 256 in flight", ETCD, 5),
            _faster("Single puts, 256 in flight", PYSYNCOBJ, 1.5),
        ],
    ),
    "latency": Row(
        {FIDES: _under(1, 1, fides.run), ETCD: _under(1, 1, etcd.run)},
        [Check("One put at a time, p50", " ms", (FIDES, "p50_ms"), (ETCD, "p50_ms"), at_most=3)],
    ),
    "ordering": Row(
        {
            FIDES: _under(10 * BATCH, 16, fides.run, app="null"),
            DISK: lambda bench: disk.run(bench.seconds / 2),
        },
        [_faster("Ordering only, 50-byte commands", DISK, 0.5)],
    ),
    "kill": Row(
        {FIDES: _under(BATCH, 3 * fides.CLIENTS, fides.run_with_kill)},
        [
            Check(
                "Replica killed: longest pause, others' clients",
                " ms",
                (FIDES, "others_pause_ms"),
                at_most=250,
            ),
            Check(
                "Replica killed: longest pause, all clients",
                " ms",
                (FIDES, "all_pause_ms"),
                (FIDES, "before_pause_ms"),
                versus="before",
            ),
            Check(
                "Replica killed: throughput after",
                "/s",
                (FIDES, "throughput_after"),
                (FIDES, "throughput_before"),
                versus="before",
                at_least=0.8,
            ),
        ],
    ),
    "tail": Row(
        {FIDES: _at_half_load},
        [
            Check(
                "Half the peak load, through checkpoints: p99",
                " ms",
                (FIDES, "p99_ms"),
                (FIDES, "p50_ms"),
                versus="p50",
                at_most=5,
                needs="checkpoint_intervals",
            )
        ],
    ),
}
