"""Results as rows, for the CSV files and the report alike. Each row says where it comes from."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import asdict, replace

from fides_bft.lab.experiments.definitions import Experiment
from fides_bft.lab.model.costs import Costs, Line
from fides_bft.lab.points import STAGES, Point, Result

Cell = str | float | None
Row = dict[str, Cell]
Results = Mapping[Point, Result]

_SETTINGS = [
    "source",
    "ordering",
    "trusted",
    "f",
    "replicas",
    "shared_cores",
    "network",
    "rtt_ms",
    "jitter",
    "batch",
    "calls",
    "rate",
    "fault",
    "faulty",
    "seed",
]


def result_rows(experiment: Experiment, results: Results) -> Iterator[Row]:
    null_enclave = {
        (point.ordering, point.source): results.get(point)
        for point in experiment.points
        if point.trusted == "none" and "components" in experiment.name
    }
    for point in experiment.points:
        if result := results.get(point):
            figures = asdict(result)
            del figures["series"], figures["stages_ms"]
            stages = result.stages_ms or (None,) * len(STAGES)
            figures |= {f"{name}_ms": ms for name, ms in zip(STAGES, stages, strict=True)}
            real = results.get(replace(point, source="measured"))
            errors = _changes("error", result, real if point.source == "simulated" else None)
            bare = null_enclave.get((point.ordering, point.source))
            gains = _changes("vs_none", result, bare)
            yield _settings(experiment, point) | figures | errors | gains


def series_rows(experiment: Experiment, results: Results) -> Iterator[Row]:
    for point in experiment.points:
        for second, puts in enumerate(results[point].series if point in results else ()):
            yield _settings(experiment, point) | {"second": second, "throughput": puts}


def enclave_rows(costs: Costs) -> Iterator[Row]:
    for call in costs.enclave_calls:
        yield {
            "source": "measured",
            "enclave": "none" if call.trusted == "none" else "software process, no TEE",
            "trusted": call.trusted,
            "quorum": call.quorum,
            "median_us": 1e6 * call.median_s,
            "p99_us": 1e6 * call.p99_s,
        }


def cost_rows(costs: Costs) -> Iterator[Row]:
    lines = {name: line for name, line in asdict(costs).items() if isinstance(line, Line)}
    lines |= {f"receive {name}": line for name, line in costs.receive.items()}
    lines |= {f"poll {name}": line for name, line in costs.poll.items()}
    units = dict.fromkeys(("hash", "message", "append", "sync_work", "sync_wait"), "byte")
    units |= {"execute": "put", "submit": "put", "coin_check": "share", "coin_toss": "share"}
    units |= {"receive": "replica", "poll": "replica"}
    for name, line in lines.items():
        each = {"each_us": 1e6 * line.each_s, "per": units.get(name.split()[0])}
        yield {"source": "measured", "cost": name, "fixed_us": 1e6 * line.fixed_s, **each}


def to_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(list(row) for row in rows[:1])
    writer.writerows(map(_csv_cell, row.values()) for row in rows)
    return text.getvalue()


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, str):  # A spreadsheet would take these for formulas.
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return round(cell, 6 if abs(cell) < 1 else 3) if isinstance(cell, float) else cell


def _settings(experiment: Experiment, point: Point) -> Row:
    row: Row = {"experiment": experiment.name, **{key: getattr(point, key) for key in _SETTINGS}}
    return row if point.network == "din" else row | {"rtt_ms": None}


def _changes(name: str, result: Result, base: Result | None) -> Row:
    return {
        f"throughput_{name}_pct": 100 * (result.throughput / base.throughput - 1) if base else None,
        f"latency_{name}_pct": 100 * (result.mean_ms / base.mean_ms - 1) if base else None,
    }
