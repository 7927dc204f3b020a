"""Options that several commands share."""

import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.errors import ConfigError, FidesError
from fides_bft.lab.baselines import BASELINES

if TYPE_CHECKING:
    from fides_bft.admin.founding import GenesisOptions
    from fides_bft.attest.policy import Policy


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
        "--key-file",
        envvar="FIDES_KEY",
        metavar="FILE",
        help="A client's key, if not DIR/client.key.",
    ),
]
Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", callback=_positive, help="How long a call may take.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
LogFormat = Annotated[
    str,
    typer.Option(
        envvar="FIDES_LOG_FORMAT",
        metavar="text|json",
        callback=lambda value: one_of(value, ("text", "json"), "--log-format"),
        help="How the log is written.",
    ),
]
Replicas = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=limits.INIT_REPLICAS,
        help="2f+1 survive f faults, or 3f+1 without mc. By default f is 1.",
    ),
]
Ordering = Annotated[
    str | None,
    typer.Option(
        metavar="RULE",
        help=f"pipelined (the default) or waves. For research: {', '.join(BASELINES)}.",
    ),
]
Store = Annotated[str, typer.Option(metavar="disk|memory", help="Where kv keeps its data.")]
App = Annotated[str, typer.Option(metavar="kv|MODULE:CLASS", help="The state machine.")]
Trusted = Annotated[
    str | None,
    typer.Option(
        metavar="mc,rac,rng|none", help="The enclave's components to use. By default all."
    ),
]
SpareEnclaves = Annotated[
    int,
    typer.Option(
        min=0, max=49, metavar="C", help="Go on with C dead enclaves too, given 2f+2C+1 replicas."
    ),
]
As = Annotated[
    list[Path] | None,
    typer.Option(
        "--as",
        metavar="REPLICA-DIR",
        help="Your replica's folder, if --cluster is not it. May be repeated.",
    ),
]

HERE = Path()
ROLES = "read", "write", "admin"


def output() -> BinaryIO:
    """For a command whose point is what it prints."""
    if sys.stdout is None:
        raise FidesError("standard output is closed: send it to a file or a pipe")
    return sys.stdout.buffer


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def name(value: str, option: str) -> str:
    import msgspec

    from fides_bft.membership.epoch import Name

    try:
        msgspec.convert(value, Name)
    except msgspec.ValidationError:
        rule = "use up to 63 letters, digits, '.', '_' or '-', and start with a letter or digit"
        raise typer.BadParameter(rule, param_hint=option) from None
    return value


def address(value: str, option: str) -> Address:
    try:
        return Address.parse(value)
    except ConfigError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def read_policy(path: Path) -> "Policy":
    from fides_bft.attest import policy_file
    from fides_bft.cluster import files

    return policy_file.parse_policy(files.parse_toml(files.read_text(path), path), path)


def ordering_or_default(ordering: str | None) -> str:
    from fides_bft.consensus.registry import orderings
    from fides_bft.consensus.rules import DEFAULT_RULE

    return one_of(ordering or DEFAULT_RULE, orderings(), "--ordering")


def trusted_or_default(trusted: str | None, ordering: str) -> str:
    """The components in their usual order."""
    from fides_bft.consensus.registry import default_trusted

    default, known = default_trusted(ordering), ("mc", "rac", "rng")
    named = {part.strip().lower() for part in (default if trusted is None else trusted).split(",")}
    if named != {"none"} and (default == "none" or not named <= set(known)):
        rule = "list any of mc, rac and rng, or give none"
        rule = f"{ordering} takes only none" if default == "none" else rule
        raise typer.BadParameter(rule, param_hint="--trusted")
    return ",".join(part for part in known if part in named) or "none"


def least_replicas(trusted: str, spare_enclaves: int = 0) -> int:
    """That survive one fault."""
    return 3 + 2 * spare_enclaves if "mc" in trusted else 4


def genesis_options(
    app: str,
    store: str,
    ordering: str | None,
    trusted: str | None,
    restart: str = "sealed",
    spare_enclaves: int = 0,
) -> "GenesisOptions":
    from fides_bft.admin.founding import GenesisOptions

    rule = ordering_or_default(ordering)
    return GenesisOptions(
        app,
        one_of(store, ("disk", "memory"), "--store"),
        rule,
        trusted_or_default(trusted, rule),
        one_of(restart, ("sealed", "rejoin"), "--restart"),
        spare_enclaves=spare_enclaves,
    )
