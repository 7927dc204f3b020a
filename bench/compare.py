"""`python -m bench.compare`"""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from bench import etcd, machine, report, syncobj
from bench.common import BenchError, main
from bench.rows import ETCD, PYSYNCOBJ, ROWS, Bench
from fides_bft.errors import FidesError


def compare(
    rows: Annotated[str, typer.Option(help="Some of these, with commas.")] = ",".join(ROWS),
    runs: Annotated[int, typer.Option(min=1, help="Of each system in each row.")] = 3,
    seconds: Annotated[float, typer.Option(min=1, max=600, help="After 1 s of warm-up.")] = 8,
    json_file: Annotated[
        Path | None, typer.Option("--json", dir_okay=False, help="Write every raw figure here.")
    ] = None,
) -> None:
    """Measure three Fides replicas and their peers in turn, on a new cluster for each run.

    The exit status is 1 if a run failed. A missed target is not a failure.
    """
    if unknown := set(rows.split(",")) - set(ROWS):
        raise typer.BadParameter(
            f"no row {min(unknown)!r} in {', '.join(ROWS)}", param_hint="--rows"
        )
    chosen = {name: row for name, row in ROWS.items() if name in rows.split(",")}
    bench = Bench(seconds, runs={})
    lines: list[report.Line] = []
    failures: list[str] = []
    results = {"benchmark": "compare", **machine.describe(), "seconds": seconds}
    results["settings"] = {ETCD: etcd.FLAGS | etcd.ENVIRONMENT, PYSYNCOBJ: syncobj.SETTINGS}
    for name, peer in ((ETCD, etcd), (PYSYNCOBJ, syncobj)):
        if any(name in row.systems for row in chosen.values()):
            results["versions"][name] = peer.version()

    def save() -> None:
        if json_file:
            found = {"runs": bench.runs, "lines": list(map(asdict, lines)), "failures": failures}
            json_file.write_text(json.dumps(results | found, indent=2) + "\n")

    save()  # A bad path should show before the minutes of measuring.
    for name, row in chosen.items():
        measured = bench.runs[name] = {system: [] for system in row.systems}
        for number in range(1, runs + 1):
            for system, run in row.systems.items():
                label = f"{name} {number}/{runs}, {system}"
                try:
                    measured[system].append(figures := run(bench))
                except (BenchError, FidesError, TimeoutError) as error:
                    failures.append(f"{label} failed: {str(error) or 'timed out'}")
                    print(failures[-1], file=sys.stderr)
                else:
                    rate, p50_ms = figures["throughput"], figures["p50_ms"]
                    print(f"{label}: {rate:,.0f}/s, p50 {p50_ms:.1f} ms", file=sys.stderr)
        lines += [report.judge(check, measured) for check in row.checks]
        save()

    print(report.table(lines))
    print(f"\nEach figure is the median of {runs} x {seconds:g} s. {machine.summary(results)}")
    if failures:
        print("\nLeft out of the medians:", *failures, sep="\n- ")
        raise typer.Exit(1)


if __name__ == "__main__":
    main(compare)
