"""`fides sim`."""

import json
from typing import Annotated

import typer

from fides_bft import limits
from fides_bft.cli import options
from fides_bft.cli.options import Json, Ordering
from fides_bft.errors import ConfigError, FidesError


def sim(
    replicas: Annotated[int, typer.Option(min=1, max=limits.MEMBERS)] = 3,
    ordering: Ordering = None,
    network: Annotated[str, typer.Option(metavar="steady|jitter|regions")] = "steady",
    crashed: Annotated[int, typer.Option(min=0, help="Replicas that never start.")] = 0,
    rounds: Annotated[int, typer.Option(min=1, help="Rounds to commit after the faults.")] = 200,
    seed: Annotated[int, typer.Option(min=0, help="One seed gives one run.")] = 0,
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Such as loss, partition or crash. Repeatable."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the real replica code on a simulated network, clock and disk."""
    from fides_bft.sim import Scenario, simulate

    rule = options.ordering_or_default(ordering)
    try:
        result = simulate(
            Scenario(seed, replicas, rule, network, crashed, rounds, tuple(fault or ()))
        )
    except ConfigError as error:
        raise typer.BadParameter(str(error)) from None
    if as_json:
        print(json.dumps(vars(result)))
    elif not result.failure:
        print(f"The replicas agreed on {result.commits} commits, with {result.requests} calls.")
        print(f"digest             {result.digest}")
        print(f"delays to commit   {result.mean_commit_delays}")
    if result.failure:
        raise FidesError(result.failure)
