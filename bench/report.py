"""From raw runs to medians, ratios, verdicts and a Markdown table."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from bench.common import Figures

Source = tuple[str, str]
"""A system, and the name of one of its figures."""


@dataclass(frozen=True)
class Check:
    """A line of the table. Its bound is on `ours / theirs`, or on `ours` if that is all it has."""

    title: str
    unit: str
    ours: Source
    theirs: Source | None = None
    versus: str | None = None
    """What to call `theirs`, if not by its system's name."""
    at_least: float | None = None
    at_most: float | None = None
    needs: str | None = None
    """A figure of ours that must reach 1 in every run, or the run was too short to judge."""


@dataclass(frozen=True)
class Line:
    title: str
    unit: str
    fides: float | None
    versus: str | None
    peer: float | None
    ratio: float | None
    at_least: float | None
    at_most: float | None
    verdict: str


def judge(check: Check, runs: Mapping[str, Sequence[Figures]]) -> Line:
    def median(source: Source | None) -> float | None:
        values = [run[source[1]] for run in runs.get(source[0], ())] if source else []
        return statistics.median(values) if values else None

    ours, theirs = median(check.ours), median(check.theirs)
    ratio = ours / theirs if ours is not None and theirs else None
    value = ratio if check.theirs else ours
    if value is None:
        verdict = "no figure"
    elif check.needs and any(run[check.needs] < 1 for run in runs[check.ours[0]]):
        verdict = "run too short"
    elif check.at_least is not None:
        verdict = "met" if value >= check.at_least else "not met"
    elif check.at_most is not None:
        verdict = "met" if value <= check.at_most else "not met"
    else:
        verdict = ""
    versus = check.versus or (check.theirs[0] if check.theirs else None)
    return Line(
        check.title, check.unit, ours, versus, theirs, ratio, check.at_least, check.at_most, verdict
    )


def amount(value: float | None, unit: str = "") -> str:
    if value is None:
        return ""
    return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + unit


def table(lines: Iterable[Line]) -> str:
    def cells(line: Line) -> list[str]:
        unit = "x" if line.versus else line.unit
        bounds = {"at least": line.at_least, "at most": line.at_most}
        return [
            line.title,
            amount(line.fides, line.unit),
            f"{line.versus}: {amount(line.peer, line.unit) or 'none'}" if line.versus else "",
            amount(line.ratio, "x"),
            "".join(f"{way} {bound:g}{unit}" for way, bound in bounds.items() if bound is not None),
            line.verdict,
        ]

    return markdown(["Workload", "Fides", "Peer", "Ratio", "Target", "Result"], map(cells, lines))


def markdown(head: list[str], body: Iterable[list[str]]) -> str:
    rows = [head, *body]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)
