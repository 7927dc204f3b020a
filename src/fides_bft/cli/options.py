"""Options that several commands share."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer


def _positive(seconds: float) -> float:
    if not 0 < seconds < math.inf:
        raise typer.BadParameter("it must be a positive number of seconds")
    return seconds


def one_of(value: str, choices: Iterable[str], option: str) -> str:
    if value not in choices:
        raise typer.BadParameter(f"choose from {', '.join(choices)}", param_hint=option)
    return value


Cluster = Annotated[
    Path,
    typer.Option(
        "--cluster", envvar="FIDES_CLUSTER", metavar="DIR", help="The folder with cluster.toml."
    ),
]
Key = Annotated[
    Path | None,
    typer.Option(
        "--key", envvar="FIDES_KEY", metavar="FILE", help="A client's key, if not DIR/client.key."
    ),
]
Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", callback=_positive, help="How long a call may take.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Replicas = Annotated[int, typer.Option(min=1, max=100, help="2f+1 of them survive f faults.")]
Ordering = Annotated[
    str | None, typer.Option(metavar="RULE", help="pipelined (the default) or waves.")
]
Store = Annotated[str, typer.Option(metavar="disk|memory", help="Where kv keeps its data.")]

Folder = Annotated[Path, typer.Argument(metavar="DIR")]

HERE = Path()
TRUST = (
    "Software enclaves: this survives {faults} crashed or lying of {size} replicas, but not"
    " someone who can read or restart an enclave."
)


def ordering_or_default(ordering: str | None) -> str:
    from fides_bft.consensus.rules import DEFAULT_RULE, RULES

    return one_of(ordering or DEFAULT_RULE, RULES, "--ordering")
