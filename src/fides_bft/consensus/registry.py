"""Which protocol a charter names."""

from collections.abc import Mapping
from importlib import import_module
from typing import NamedTuple

from fides_bft.consensus.certified import CertifiedConsensus
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.rules import RULES, Rule
from fides_bft.errors import ConfigError


class ConsensusVariant(NamedTuple):
    consensus: type[Consensus]
    rule: Rule
    logs_every_vote: bool = True
    """Whether the logged DAG shows why each commit was made. If not, a replica needs its peers to
    replay a commit, and an epoch cannot end, since its DAG stops at its last.
    """
    survives_twins: bool = True
    """Whether it goes on when a hostile member sends two vertices for one round."""


def baselines() -> Mapping[str, str]:
    """Other papers' protocols, for research: the module that has each one's `PROTOCOL`."""
    modules: Mapping[str, str] = import_module("fides_bft.lab.baselines").BASELINES
    return modules


def orderings() -> tuple[str, ...]:
    return *RULES, *baselines()


def protocol_for(ordering: str, trusted: str) -> ConsensusVariant:
    if ordering in RULES:
        return ConsensusVariant(
            Consensus if "mc" in trusted else CertifiedConsensus, RULES[ordering]
        )
    if ordering not in baselines():
        raise ConfigError(f"unknown ordering {ordering!r}: choose from {', '.join(orderings())}")
    if trusted != "none":
        raise ConfigError(f"{ordering} has no trusted components: use it with `--trusted none`")
    baseline: ConsensusVariant = import_module(baselines()[ordering]).PROTOCOL
    return baseline


def default_trusted(ordering: str) -> str:
    return "none" if ordering in baselines() else "mc,rac,rng"
