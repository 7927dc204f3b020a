"""`fides lab`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fides_bft.cli import lab_core, options, usage
from fides_bft.errors import FidesError

app = usage.App("Research: the paper's experiments and its analysis.")
app.command()(lab_core.core)


@app.command()
def run(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the results.")],
    preset: Annotated[
        str, typer.Option(metavar="quick|full", help="A few minutes, or about half an hour.")
    ] = "quick",
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run this experiment alone. May be repeated."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, max=256, help="Simulations at once. By default one for each core."),
    ] = None,
) -> None:
    """Run the paper's experiments, and write CSV, plots and a report to DIR.

    Small clusters are measured on real processes, and larger ones are simulated with costs that are
    measured here first. Run it again to go on from where it stopped.
    """
    from fides_bft.lab import report, runner
    from fides_bft.lab.experiments import PRESETS, experiments
    from fides_bft.lab.folder import opened

    sizes = PRESETS[options.one_of(preset, PRESETS, "--preset")]
    for name in only or ():
        options.one_of(name, [each.name for each in experiments(sizes, 1)], "--only")
    with opened(folder, preset) as kept:
        every = experiments(sizes, kept.run.cores)
        chosen = [each for each in every if not only or each.name in only]
        costs = runner.costs_for(kept, sizes, _say)
        failures = runner.run_points(kept, chosen, costs, jobs or kept.run.cores, _say)
        if not report.write(kept, every, costs):
            _say(report.NO_PLOTS)
    print(folder / "report.html")
    if failures:
        raise FidesError(
            f"{len(failures)} of the points failed, first {failures[0]}."
            " The report has the rest: run this again to retry"
        )


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
