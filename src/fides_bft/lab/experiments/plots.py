"""A figure for each experiment, whose title says whether it is measured or simulated."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator

from fides_bft.consensus.registry import orderings
from fides_bft.lab.experiments import drawing
from fides_bft.lab.experiments.definitions import Experiment
from fides_bft.lab.points import STAGES

Rows = Sequence[dict[str, Any]]

_COLOURS = "#0072b2", "#56b4e9", "#d55e00", "#e69f00", "#009e73", "#cc79a7"
_MARKERS = "osv^Dx"
_PANELS = {"throughput": "Puts a second", "mean_ms": "Mean latency, ms"}
_AXES = {
    "f": "f",
    "batch": "puts in a call",
    "rate": "puts offered a second",
    "rtt_ms": "round trip, ms",
    "faulty": "failed leaders",
    "jitter": "jitter, as a share of the delay",
}


def draw(experiment: Experiment, rows: Rows, label: str) -> Figure:
    drawing.set_style()
    figure = Figure(figsize=(9, 3.6))
    figure.suptitle(f"{label}: {experiment.title}", x=0.01, ha="left", fontsize=10)
    if experiment.kind == "curve":
        _curves(figure, rows, experiment.x)
    elif experiment.kind == "series":
        _series(figure, rows, experiment.points[0].crash_s)
    elif experiment.kind == "stages":
        _stages(figure.subplots(), rows)
    elif experiment.kind == "enclave":
        _enclave(figure.subplots(), rows)
    elif experiment.kind == "components":
        _bars(figure, rows, "{trusted}", "{ordering}")
    elif experiment.kind == "bars":
        _bars(figure, rows, "{ordering}", "{faulty} attackers")
    else:
        is_mixed = "components" in experiment.name
        _bars(
            figure, rows, "{ordering} ({trusted})" if is_mixed else "{ordering}, f={f}", "{source}"
        )
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=6, frameon=False)
    return figure


def _grouped(rows: Rows, key: Callable[[dict[str, Any]], str]) -> dict[str, Rows]:
    groups: dict[str, Any] = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _lines(axes: Axes, rows: Rows, x: str, y: str) -> None:
    for ordering, own in _grouped(rows, lambda row: row["ordering"]).items():
        index = orderings().index(ordering) % len(_COLOURS)
        xs, ys = [row[x] for row in own], [row[y] for row in own]
        axes.plot(xs, ys, marker=_MARKERS[index], ms=4, color=_COLOURS[index], label=ordering)
    axes.set_ylim(0, 1.08 * max(1, *(row[y] for row in rows)))
    axes.grid(axis="y", alpha=0.25)
    if y == "throughput":
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))


def _panels(figure: Figure, **options: Any) -> Iterable[tuple[Axes, tuple[str, str]]]:
    return zip(figure.subplots(1, 2, **options), _PANELS.items(), strict=True)


def _curves(figure: Figure, rows: Rows, x: str) -> None:
    for axes, (y, title) in _panels(figure):
        _lines(axes, rows, x, y)
        if x in ("batch", "rate"):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set(title=title, xlabel=_AXES[x], xticks=sorted({row[x] for row in rows}))


def _series(figure: Figure, rows: Rows, crash_s: float) -> None:
    sources = _grouped([row | {"at": row["second"] + 0.5} for row in rows], lambda r: r["source"])
    panels = figure.subplots(1, len(sources), squeeze=False, sharey=True)[0]
    for axes, (source, own) in zip(panels, sources.items(), strict=True):
        _lines(axes, own, "at", "throughput")
        axes.axvline(crash_s, color="grey", linestyle=":")
        axes.set(title=f"Puts in each second, {source}", xlabel="seconds")
        axes.set_ylim(0, 1.08 * max(row["throughput"] for row in rows))


def _bars(figure: Figure, rows: Rows, group: str, bar: str) -> None:
    names = list(_grouped(rows, group.format_map))
    kinds = _grouped(rows, bar.format_map)
    figure.set_figheight(1.4 + 0.35 * len(names))
    for axes, (y, title) in _panels(figure, sharey=True):
        for index, (kind, own) in enumerate(kinds.items()):
            height = 0.8 / len(kinds)
            places = [names.index(group.format_map(r)) + (index + 0.5) * height - 0.4 for r in own]
            widths, colour = [row[y] for row in own], _COLOURS[3 * index % len(_COLOURS)]
            drawn = axes.barh(places, widths, height, color=colour, label=kind)
            axes.bar_label(drawn, fmt="{:,.0f}", padding=2, fontsize=7)
        axes.set(title=title, xticks=[], ylim=(len(names) - 0.5, -0.5))
        axes.set_yticks(range(len(names)), names)
        axes.margins(x=0.15)
        axes.spines["bottom"].set_visible(False)


def _stages(axes: Axes, rows: Rows) -> None:
    names, left = [row["ordering"] for row in rows], [0.0] * len(rows)
    for stage, colour in zip(STAGES, _COLOURS[1:], strict=False):
        widths = [row[f"{stage}_ms"] for row in rows]
        axes.barh(names, widths, left=left, color=colour, label=stage)
        left = [sum(pair) for pair in zip(left, widths, strict=True)]
    axes.invert_yaxis()
    axes.set(xlabel="ms from a vertex's proposal to its execution at another replica")


def _enclave(axes: Axes, rows: Rows) -> None:
    for (trusted, own), colour in zip(
        _grouped(rows, lambda row: row["trusted"]).items(), _COLOURS[::2], strict=False
    ):
        xs, ys = [row["quorum"] for row in own], [row["median_us"] for row in own]
        axes.plot(xs, ys, "o-", ms=4, color=colour, label=f"trusted: {trusted}")
    axes.set(title="Median, µs", xlabel="vertices in the quorum", ylim=(0, None))
