"""Writing out a run: CSV files, plots if they can be drawn, and one HTML page that stands alone."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from statistics import median
from typing import cast

from fides_bft.cluster import files
from fides_bft.lab import model
from fides_bft.lab.experiments import tables
from fides_bft.lab.experiments.definitions import Experiment
from fides_bft.lab.experiments.folder import Folder
from fides_bft.lab.experiments.tables import Cell, Row
from fides_bft.lab.model.costs import Costs
from fides_bft.lab.model.run import WARM_UP_ROUNDS, WARM_UP_TURNOVERS
from fides_bft.lab.points import STAGES

NO_PLOTS = "There are no plots: run `pip install 'fides-bft[plot]'`, and then this command again."

_METHOD = (
    "The workload is the paper's: random 50-byte puts, from as many clients as replicas. Unless a"
    " title says otherwise, a call has 1,000 puts and every link a round trip of 100 ms. A client"
    " keeps 12 calls in flight where there are 2f+1 replicas and 8 where there are 3f+1, so all"
    " protocols carry about the same load. Until the processors are full, throughput is that load"
    " over the latency, and no measure of capacity. A call ends on f+1 matching replies. The store"
    " is in memory and the log is synced.",
    "Measured rows come from real processes of the shipped code. All replicas, their software"
    " enclaves, the clients and the relays that inject the delay share this machine's cores and"
    " disk. No TEE is involved anywhere. Each point is one run, with no repeats.",
    "Simulated rows come from the shipped protocols and client on modelled machines, with the costs"
    " below. Each replica and client has a machine of its own, except beside a measured row. Every"
    " run checks that all replicas commit one sequence. Nothing is fitted to the paper or to the"
    " measured rows. The paper's figures come from C++ on a 4-core machine for each replica.",
    f"A simulated point warms up for at least {WARM_UP_ROUNDS} rounds and until the calls in flight"
    f" have turned over {WARM_UP_TURNOVERS} times. Its window then spans a whole number of such"
    " turnovers, and at least 10 rounds. Points at a set rate, with a crash, or beside a measured"
    " one run for a set time. rounds_run counts all the rounds that were made.",
    "At a set rate, latency counts from when a call was due, so past saturation it grows with the"
    " length of the run. In the crash experiments the table covers the time after the crash.",
    "A failed leader acknowledges, executes and replies, but no vertex of its own is ever"
    " seen, so none gathers support. In the delivery attack, f replicas show their vertices only to"
    " each other and one more, and cite around the leader. Clients begin at the other replicas,"
    " but any client moves on to the next replica when a call is slow, as its first ones may be.",
    "Dissemination ends when a replica has a vertex and its certificate, if it needs one;"
    " construction when that has joined its DAG; commitment when it is ordered; and execution when"
    " its requests have run. The client's own delays and queueing are in none of them.",
)
_FIGURES = "throughput", "mean_ms", "p99_ms", "rounds_run", "busy"
_ERRORS = "throughput_error_pct", "latency_error_pct"
_GAINS = "throughput_vs_none_pct", "latency_vs_none_pct"
_STYLE = (
    "body{font:15px/1.45 sans-serif;max-width:64em;margin:2em auto;padding:0 1em}img{width:100%}"
    "table{border-collapse:collapse;font-size:13px}caption{text-align:left;font-weight:bold}"
    "td,th{padding:2px 8px;text-align:right;border-bottom:1px solid #ddd}"
)


def write(folder: Folder, experiments: Sequence[Experiment], costs: Costs) -> bool:
    """Covers all that the folder holds. Returns whether there are plots."""
    try:
        from fides_bft.lab.experiments import drawing, plots

        can_draw = True
    except ImportError:
        can_draw = False
    kept = {point: folder.result(point) for each in experiments for point in each.points}
    results = {point: result for point, result in kept.items() if result}
    sheets: dict[str, list[Row]] = {"results": [], "series": []}
    sheets |= {"enclave": [*tables.enclave_rows(costs)], "costs": [*tables.cost_rows(costs)]}
    sections = []
    for each in experiments:
        rows, series = [*tables.result_rows(each, results)], [*tables.series_rows(each, results)]
        sheets["results"] += rows
        sheets["series"] += series
        if not (rows := sheets["enclave"] if each.kind == "enclave" else rows):
            continue
        sections.append(f"<h2>{escape(each.name)}: {escape(each.title)}</h2>")
        if (missing := len(each.points) - len(rows)) > 0:
            sections.append(f"<p>{missing} of its points have not been run, or failed.</p>")
        if can_draw:
            svg = drawing.svg(plots.draw(each, series or rows, _label(rows)))
            (folder.path / "plots").mkdir(exist_ok=True)
            files.replace_text(folder.path / "plots" / f"{each.name}.svg", svg)
            source = f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"
            sections.append(f'<img alt="{escape(each.title)}" src="{source}">')
        sections.append(_table(rows, _columns(each)))
    for name, rows in sheets.items():
        files.replace_text(folder.path / f"{name}.csv", tables.to_csv(rows))
    page = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Fides experiments</title>',
        f"<style>{_STYLE}</style><h1>Fides experiments: {escape(folder.run.preset)}</h1>",
        *_paragraphs([f"The machine: {folder.run.machine}.", *([] if can_draw else [NO_PLOTS])]),
        "<h2>Method</h2>",
        *_paragraphs(_METHOD),
        "<h2>The model's assumptions</h2>",
        *_paragraphs(model.ASSUMPTIONS),
        "<h2>The model against real processes</h2>",
        *_paragraphs([*accuracy(sheets["results"])] or ["No point has been run both ways."]),
        *sections,
        "<h2>The costs that the model charges</h2>",
        _table(sheets["costs"], ()),
        "</html>\n",
    ]
    files.replace_text(folder.path / "report.html", "\n".join(page))
    return can_draw


def accuracy(rows: Sequence[Row]) -> Iterator[str]:
    for name in dict.fromkeys(row["experiment"] for row in rows if row[_ERRORS[0]] is not None):
        spans = []
        for column in _ERRORS:
            cells = (row[column] for row in rows if row["experiment"] == name)
            errors = [cast(float, cell) for cell in cells if cell is not None]
            spans.append(f"{median(errors):+.0f}% ({min(errors):+.0f}% to {max(errors):+.0f}%)")
        yield (
            f"{name}: simulated against measured, the median error is {spans[0]} in throughput"
            f" and {spans[1]} in mean latency."
        )


def _label(rows: Sequence[Row]) -> str:
    return " and ".join(sorted({str(row["source"]) for row in rows})).capitalize()


def _columns(experiment: Experiment) -> Sequence[str]:
    if experiment.kind == "enclave":
        return ()
    columns = ["source", "ordering", "trusted", "f", "replicas", "calls", experiment.x, *_FIGURES]
    columns += [f"{stage}_ms" for stage in STAGES] * (experiment.kind == "stages")
    columns += _GAINS * ("components" in experiment.name)
    columns += _ERRORS * any(point.source == "measured" for point in experiment.points)
    return list(dict.fromkeys(columns))


def _paragraphs(texts: Iterable[str]) -> Iterator[str]:
    return (f"<p>{escape(text)}</p>" for text in texts)


def _table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    columns = columns or list(rows[0])
    head = "".join(f"<th>{escape(column.replace('_', ' '))}</th>" for column in columns)
    body = ("".join(f"<td>{_shown(row[column])}</td>" for column in columns) for row in rows)
    lines = "\n".join(f"<tr>{cells}</tr>" for cells in (head, *body))
    return f"<table><caption>{escape(_label(rows))}</caption>\n{lines}</table>"


def _shown(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return escape(cell or "")
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
