"""Running experiments: the costs, then measured points one at a time, then simulated ones."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from fides_bft.errors import FidesError
from fides_bft.lab.experiments import calibration, real, workers
from fides_bft.lab.experiments.definitions import COMPONENTS, PROTOCOLS, Experiment, Preset
from fides_bft.lab.experiments.folder import Folder
from fides_bft.lab.model.costs import Costs
from fides_bft.lab.points import Point, Result

Say = Callable[[str], None]


def costs_for(folder: Folder, preset: Preset, say: Say) -> Costs:
    costs = folder.costs()
    if costs is None:
        say("Measuring this machine's costs. Keep it idle until the measured points are done.")
        setups = dict.fromkeys(PROTOCOLS + COMPONENTS)
        with folder.scratch() as scratch:
            costs = calibration.calibrate(scratch, setups, preset.samples, preset.timed_f)
        folder.keep_costs(costs)
    return costs


def run_points(
    folder: Folder, chosen: Sequence[Experiment], costs: Costs, jobs: int, say: Say
) -> list[str]:
    """Run those that have no result yet. One that fails does not stop the rest, and is returned."""
    points = list(dict.fromkeys(point for each in chosen for point in each.points))
    wanted = [point for point in points if folder.result(point) is None]
    done, failures, began_s = len(points) - len(wanted), [], time.monotonic()
    if done:
        say(f"{done} of {len(points)} points are done already.")
    # The largest first, so that no core is left with one of them at the end.
    simulated = sorted((p for p in wanted if p.source == "simulated"), key=lambda p: -p.replicas)
    with closing(workers.simulate_all(simulated, costs, jobs)) as modelled:
        for outcomes in (_measure_all(folder, wanted), modelled):
            for point, outcome in outcomes:
                if isinstance(outcome, Result):
                    folder.keep(point, outcome)
                    shown = f"{outcome.throughput:,.0f} puts/s, {outcome.mean_ms:,.0f} ms"
                else:
                    failures.append(f"{point.describe()}: {outcome}")
                    shown = f"FAILED: {outcome}"
                done, elapsed_s = done + 1, time.monotonic() - began_s
                say(f"[{done}/{len(points)}, {elapsed_s:.0f} s] {point.describe()}: {shown}")
    return failures


def _measure_all(folder: Folder, points: Sequence[Point]) -> Iterator[tuple[Point, Result | str]]:
    for point in points:
        if point.source == "measured":
            outcome: Result | str
            try:
                with folder.scratch() as scratch:
                    outcome = real.measure(point, scratch)
            except FidesError as error:
                outcome = str(error)
            yield point, outcome
