"""`fides sim`."""

import json
import os
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from fides_bft import limits
from fides_bft.cli import options
from fides_bft.cli.options import Json, Ordering, SpareEnclaves, Trusted
from fides_bft.errors import ConfigError, FidesError


def sim(
    replicas: Annotated[
        int | None, typer.Option(min=1, max=limits.MEMBERS, help="By default, the least for f = 1.")
    ] = None,
    ordering: Ordering = None,
    network: Annotated[
        str, typer.Option(metavar="steady|jitter|regions", help="How messages are delayed.")
    ] = "steady",
    crashed: Annotated[int, typer.Option(min=0, help="Replicas that never start.")] = 0,
    rounds: Annotated[int, typer.Option(min=1, help="Rounds to commit after the faults.")] = 200,
    seed: Annotated[int, typer.Option(min=0, help="One seed gives one run.")] = 0,
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Such as loss, crash or wipe. May be repeated."),
    ] = None,
    attack: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="By f hosts, such as delivery or lie. May be repeated."),
    ] = None,
    leader_wait: Annotated[
        float, typer.Option(min=0, max=10, help="Delays that a round may wait for a fast leader.")
    ] = limits.LEADER_WAIT_DELAYS,
    starve_leaders: Annotated[
        bool, typer.Option("--starve-leaders", help="Give every fast slot to an absent replica.")
    ] = False,
    restart: Annotated[
        str, typer.Option(metavar="sealed|rejoin", help="How an enclave restarts.")
    ] = "sealed",
    trusted: Trusted = None,
    spare_enclaves: SpareEnclaves = 0,
    swarm: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Run N seeds that each draw their own scenario."),
    ] = None,
    svg: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the last rounds of the DAG there.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the replicas on a simulated network, clock and disk."""
    from fides_bft.enclave.committee import Committee
    from fides_bft.sim import Scenario, simulate
    from fides_bft.sim.simulation import simulate_and_draw

    rule = options.ordering_or_default(ordering)
    set_up = options.trusted_or_default(trusted, rule)
    least = options.least_replicas(set_up, spare_enclaves)
    faults = Committee(b"", 0, (b"",) * (replicas or least), (), set_up, spare_enclaves).faults
    scenario = Scenario(
        seed,
        replicas or least,
        rule,
        network,
        crashed,
        rounds,
        faults=tuple(fault or ()),
        hostile=max(1, faults - max(crashed, starve_leaders)) if attack else 0,
        attacks=tuple(attack or ()),
        leader_wait=leader_wait,
        starve_leaders=starve_leaders,
        restart=restart,
        trusted=set_up,
        spare_enclaves=spare_enclaves,
    )
    if swarm:
        if svg or scenario != Scenario(seed, least, rule, trusted=set_up):
            rule = "use it with --seed, --ordering and --trusted only"
            raise typer.BadParameter(rule, param_hint="--swarm")
        _swarm(range(seed, seed + swarm), ordering, trusted and set_up, as_json)
        return
    try:
        result, picture = simulate_and_draw(scenario) if svg else (simulate(scenario), None)
    except ConfigError as error:
        raise typer.BadParameter(str(error)) from None
    if svg and picture:
        svg.write_text(picture, "utf-8")
    if as_json:
        print(json.dumps(vars(result)))
    elif not result.failure:
        print(f"The replicas agreed on {result.commits} commits, with {result.requests} calls.")
        print(f"digest             {result.digest}")
        print(f"delays to commit   {result.mean_commit_delays}")
    if result.failure:
        raise FidesError(result.failure)


def _swarm(seeds: range, ordering: str | None, trusted: str | None, as_json: bool) -> None:
    from rich.console import Console
    from rich.progress import track

    from fides_bft.sim.swarm import draw, swarm

    marks: Counter[str] = Counter()
    failures, agreed, commits = [], True, 0
    runs = swarm(seeds, ordering, min(os.cpu_count() or 1, len(seeds)), trusted)
    console = Console(stderr=True)
    for seed, result in track(
        runs, "Seeds", len(seeds), console=console, disable=not console.is_terminal
    ):
        marks += result.marks
        agreed, commits = agreed and result.agreed, commits + result.commits
        if result.failure:
            drawn = draw(seed, ordering, trusted)
            replay = f"fides sim --swarm 1 --seed {seed} --ordering {drawn.ordering}"
            replay += f" --trusted {drawn.trusted}"
            failures.append({"seed": seed, "failure": result.failure, "replay": replay})
            print(f"seed {seed}: {result.failure}\n  replay: {replay}", file=sys.stderr)
    if as_json:
        summary = {"agreed": agreed, "seeds": len(seeds), "commits": commits, "failures": failures}
        print(json.dumps(summary | {"marks": dict(sorted(marks.items()))}))
    else:
        print(draw(seeds[0], ordering, trusted) if len(seeds) == 1 else f"{len(seeds):,} seeds")
        for mark, count in sorted(marks.items()):
            print(f"{count:>12,}  {mark}")
    if failures:
        raise FidesError(f"{len(failures)} of {len(seeds)} seeds failed")
