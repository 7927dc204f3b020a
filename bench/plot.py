"""`python -m bench.plot`"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from matplotlib.figure import Figure

from bench.common import BenchError, main
from bench.report import Line, amount
from fides_bft.lab.experiments import drawing

_OURS, _THEIRS = "#1f6fb2", "#a9b0b8"
_PANELS = {
    "CPU a round, ms": {"cpu_ms": "with enclave", "enclave_cpu_ms": "enclave"},
    "Bytes a round": {"log_bytes": "logged", "sent_bytes": "sent"},
    "A vertex's overhead, bytes": {"vertex_bytes": "median"},
}


def draw_compare(results: dict[str, Any]) -> Figure:
    """A panel for each workload, on its own scale."""
    panels: dict[tuple[str, str], dict[str, float]] = {}
    for line in (Line(**line) for line in results["lines"]):
        if line.ratio is not None and line.verdict:
            bars = panels.setdefault((line.title, line.unit), {"Fides": line.fides})
            bars[line.versus] = line.peer
    if not panels:
        raise BenchError("these results compare nothing")
    heights = [len(bars) for bars in panels.values()]
    figure = Figure(figsize=(6.4, 0.2 * sum(heights) + 0.35 * len(panels)))
    column = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for axes, ((title, unit), bars) in zip(column, panels.items(), strict=True):
        colours = [_OURS] + [_THEIRS] * (len(bars) - 1)
        drawn = axes.barh(list(bars), list(bars.values()), color=colours)
        axes.bar_label(drawn, [amount(value, unit) for value in bars.values()], padding=4)
        axes.set(title=title + (" (lower is better)" if "ms" in unit else ""), xticks=[])
        axes.set_xlim(0, 1.2 * max(bars.values()))
        axes.invert_yaxis()
        axes.tick_params(left=False)
        axes.spines[:].set_visible(False)
    return figure


def draw_scaling(results: dict[str, Any]) -> Figure:
    runs = sorted(results["runs"], key=lambda run: run["replicas"])
    sizes = [run["replicas"] for run in runs]
    figure = Figure(figsize=(7.5, 2.4))
    for axes, (title, series) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for (name, label), colour in zip(series.items(), (_OURS, _THEIRS), strict=False):
            axes.plot(sizes, [run[name] for run in runs], "o-", ms=4, color=colour, label=label)
        axes.set(title=title, xlabel="replicas", xticks=sizes)
        axes.set_xlim(left=0)
        axes.set_ylim(0, 1.15 * max(run[name] for run in runs for name in series))
        if len(series) > 1:
            axes.legend(frameon=False)
    return figure


def plot(
    results: Annotated[list[Path], typer.Argument(exists=True, dir_okay=False)],
    out: Annotated[Path, typer.Option(file_okay=False, help="The folder to draw in.")] = Path(),
) -> None:
    """Draw NAME.svg from each NAME.json that bench.compare or bench.scaling wrote."""
    drawing.set_style()
    for path in results:
        try:
            found = json.loads(path.read_text())
            figure = {"compare": draw_compare, "scaling": draw_scaling}[found["benchmark"]](found)
        except (ValueError, KeyError, TypeError):
            raise BenchError(f"{path} is not from bench.compare or bench.scaling") from None
        out.mkdir(parents=True, exist_ok=True)
        target = out / f"{path.stem}.svg"
        target.write_text(drawing.svg(figure), "utf-8")
        print(target)


if __name__ == "__main__":
    main(plot)
