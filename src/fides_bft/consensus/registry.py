"""Which protocol a charter names."""

from importlib import import_module
from typing import NamedTuple

from fides_bft.consensus.certified import CertifiedConsensus
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.rules import RULES, Rule
from fides_bft.errors import ConfigError

BASELINES = {
    "tusk": "fides_bft.lab.baselines.tusk",
    "bullshark": "fides_bft.lab.baselines.bullshark",
    "mysticeti": "fides_bft.lab.baselines.mysticeti",
    "shoal++": "fides_bft.lab.baselines.shoal",
}
"""Other papers' protocols, for research. Each module has a `PROTOCOL`."""

ORDERINGS = *RULES, *BASELINES


class Protocol(NamedTuple):
    consensus: type[Consensus]
    rule: Rule


def protocol_for(ordering: str, trusted: str) -> Protocol:
    if ordering in RULES:
        return Protocol(Consensus if "mc" in trusted else CertifiedConsensus, RULES[ordering])
    if ordering not in BASELINES:
        raise ConfigError(f"unknown ordering {ordering!r}: choose from {', '.join(ORDERINGS)}")
    if trusted != "none":
        raise ConfigError(f"{ordering} has no trusted components: use it with `--trusted none`")
    baseline: Protocol = import_module(BASELINES[ordering]).PROTOCOL
    return baseline


def default_trusted(ordering: str) -> str:
    return "none" if ordering in BASELINES else "mc,rac,rng"
