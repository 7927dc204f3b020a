"""`fides lab`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft.cli import options, usage
from fides_bft.errors import FidesError

if TYPE_CHECKING:
    from fides_bft.lab.common_core import Finding

app = usage.App("Research: the paper's experiments and its analysis.")

_MOST_FAULTS = 20
_COLUMNS = "{:>2}  {:>2}  {:>11}  {:>5}  {:>8}  {:>8}  {:>6}"


@app.command()
def core(
    faults: Annotated[
        list[int] | None,
        typer.Option(
            "--faults",
            "-f",
            min=1,
            max=_MOST_FAULTS,
            help="By default 1, 2 and 3. May be repeated.",
        ),
    ] = None,
    samples: Annotated[int, typer.Option(min=1, help="Random DAGs for each row.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="One seed gives one set of samples.")] = 0,
    as_json: options.Json = False,
) -> None:
    """Compute the common core of waves of 2, 3 and 4 rounds, beside the paper's claims."""
    from fides_bft.lab.common_core import examine

    findings = [found for f in faults or (1, 2, 3) for found in examine(f, samples, seed)]
    if as_json:
        print(json.dumps({"samples": samples, "seed": seed, "waves": list(map(_plain, findings))}))
        return
    print(f"{'':8}{'leaders, at worst':<20}chance, with random parents")
    print(_COLUMNS.format("f", "k", "committable", "paper", "exact", "sampled", "paper"))
    for found in findings:
        leaders = f"{len(found.committable)} of {2 * found.faults + 1}", found.paper_committable
        chances = f"{float(found.exact_chance):.6f}", f"{found.sampled_chance:.4f}"
        claim = "" if found.paper_chance is None else f"{found.paper_chance:.4f}"
        row = _COLUMNS.format(found.faults, found.rounds, *leaders, *chances, claim)
        print(row.rstrip() if found.agrees else f"{row}  differs from the paper")


def _plain(found: "Finding") -> dict[str, object]:
    exact = {"exact_chance": float(found.exact_chance), "exact_fraction": str(found.exact_chance)}
    return vars(found) | exact | {"agrees": found.agrees}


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
    from fides_bft.lab.experiments import report, runner
    from fides_bft.lab.experiments.definitions import PRESETS, experiments
    from fides_bft.lab.experiments.folder import opened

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
