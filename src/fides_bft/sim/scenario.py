"""What to simulate, and what came of it."""

from collections import Counter
from dataclasses import dataclass, field

from fides_bft.base import versions
from fides_bft.consensus.rules import DEFAULT_RULE
from fides_bft.limits import CHECKPOINT_BYTES, HORIZON_ROUNDS, LEADER_WAIT_DELAYS
from fides_bft.sim.failures import Failure


@dataclass(frozen=True)
class Scenario:
    seed: int = 0
    replicas: int = 3
    ordering: str = DEFAULT_RULE
    network: str = "steady"
    crashed: int = 0
    """Replicas that never start."""
    rounds: int = 200
    """Rounds to commit once the faults have healed."""
    faults: tuple[str, ...] = ()
    """Names from `faults.FAULTS` and `EPOCH_FAULTS`."""
    hostile: int = 0
    """Replicas whose hosts attack."""
    attacks: tuple[str, ...] = ()
    """Names from `hostile.ATTACKS` and `EPOCH_ATTACKS`. Every hostile host makes all of them."""
    faulty_delays: int = 100
    """How long the faults go on, in one-way delays."""
    leader_wait: float = LEADER_WAIT_DELAYS
    """How many measured delays a round may wait for a fast leader."""
    starve_leaders: bool = False
    """Give every fast slot to the last replica, and never start that one."""
    durable: bool = False
    """Whether the application keeps its own files."""
    restart: str = "sealed"
    trusted: str | None = None
    """By default all three components, or none for a baseline."""
    spare_enclaves: int = 0
    """That many correct replicas' enclaves die for good, early in the run."""
    horizon_rounds: int = HORIZON_ROUNDS
    checkpoint_bytes: int = CHECKPOINT_BYTES
    link_bytes_s: float | None = None
    """The bandwidth of every link, in each direction. By default there is no limit."""
    downlink_bytes_s: float | None = None
    """The bandwidth that all the links into the last replica share."""
    ballast_bytes: int = 0
    """What the application's snapshot holds besides the commands."""
    evidence_delays: float = 0
    """How long an enclave's evidence takes to come."""
    tampered: str | None = None
    """A module, such as "checkpoints", to whose messages the attacks in `erratic` keep."""
    loyal_delays: float = 0
    """How long the hostile hosts behave before they attack."""
    hostile_fall_silent: bool = False
    """Whether they do so for good, soon after the faults heal. Otherwise they keep at it."""
    think_delays: float = 1.5
    """The mean time between one client's calls."""
    chase_s: float = 3.0
    """Once the faults heal, how long the load goes on before it pauses for a replica that lags.

    Checkpoints here can be so close together that no link would let it outrun the writes.
    """
    reaction_delays: float = 0
    """How long a replica lets messages gather before it acts on them."""
    query_tick_s: float = 0
    """What a query costs between two of its pauses. With any, some go on between commits."""
    limits: tuple[tuple[str, int], ...] = ()
    """Smaller values for names from `bounds.BOUNDS`. They hold within `simulate`."""
    protocol: int = versions.LATEST
    """The version that the cluster is founded at."""
    counts_resends: bool = False
    """Whether clients must seldom send a request twice. For runs with no fault or attack."""


@dataclass(frozen=True)
class Result:
    agreed: bool
    """No two correct replicas differed, and no client was told anything untrue."""
    progressed: bool
    failure: str | None
    digest: str
    commits: int
    requests: int
    mean_commit_delays: float | None
    """One-way delays from a vertex's creation to its commit, over all correct replicas."""
    marks: Counter[str] = field(default_factory=Counter)
    """How often each rare thing happened, to show that a run tested what it meant to."""
    kind: Failure | None = None
    """What sort of failure it was."""
