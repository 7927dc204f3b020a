"""Presets about changes of epoch. They have their own `Random`, so they shift no other draw."""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.consensus.registry import baselines
from fides_bft.sim.scenario import Scenario

FIRST_SEED = 240
"""Those before it are left to the other presets, whose rarest finds are among them."""
_SHARE = 0.11
"""Of the seeds that suit them, which makes about one in twelve of all."""

Preset = Callable[[Random, Scenario], Scenario]


def with_epoch_preset(drawn: Scenario) -> Scenario | None:
    """None for the seeds that get none."""
    random = Random(f"epochs {drawn.seed}")
    is_fit = drawn.protocol > versions.FIRST and drawn.ordering not in baselines()
    if not (is_fit and drawn.seed >= FIRST_SEED and random.random() < _SHARE):
        return None
    trusted = set((drawn.trusted or "").split(","))
    presets = {preset: weight for preset, (weight, needs) in _PRESETS.items() if needs <= trusted}
    (preset,) = random.choices(list(presets), list(presets.values()))
    small = replace(
        drawn,
        replicas=3 if "mc" in trusted else 4,
        spare_enclaves=0,
        crashed=0,
        hostile=0,
        attacks=(),
        loyal_delays=0,
        hostile_fall_silent=False,
        link_bytes_s=None,
        ballast_bytes=0,
        think_delays=8,
        limits=(),
    )
    return preset(random, small)


def _wavering(random: Random, drawn: Scenario) -> Scenario:
    """Operators change their minds beside a host that keeps what they have signed."""
    restarts = ("enclave",) if drawn.restart == "rejoin" else ()
    return replace(
        drawn,
        hostile=1,
        attacks=("hoard",),
        faults=("governance", *restarts, *_perhaps(random, "reorder", "crash", "partition")),
        faulty_delays=130,
        evidence_delays=min(drawn.evidence_delays, 5),
        think_delays=40,
    )


def _resuming(random: Random, drawn: Scenario) -> Scenario:
    return replace(
        drawn,
        replicas=random.choices((2, 3, 4, 5), (1, 16, 1, 2))[0],
        restart="rejoin",
        faults=("recovery", *_perhaps(random, "reorder", "loss")),
        faulty_delays=80,
        evidence_delays=min(drawn.evidence_delays, 5),
        think_delays=2,
    )


def _restored(random: Random, drawn: Scenario) -> Scenario:
    return replace(
        drawn,
        restart=random.choice(("sealed", "sealed", drawn.restart)),  # Only it relies on the log.
        faults=("restore", *_perhaps(random, "epoch", "reorder", "crash", "loss")),
        faulty_delays=120,
        think_delays=12,
    )


def _rotating(random: Random, drawn: Scenario) -> Scenario:
    """With so small an allowance of readmissions that a short run uses it up."""
    return replace(
        drawn,
        restart="rejoin",
        hostile=1,
        attacks=("rotate",),
        faults=("reorder",),
        faulty_delays=160,
        checkpoint_bytes=limits.CHECKPOINT_BYTES,
        think_delays=40,
        limits=(("READMISSIONS", random.choice((2, 3))),),
    )


def _forked(random: Random, drawn: Scenario) -> Scenario:
    return replace(drawn, faults=("fork",), faulty_delays=90)


def _perhaps(random: Random, *faults: str) -> list[str]:
    return random.sample(faults, random.random() < 0.4)


_PRESETS: dict[Preset, tuple[int, set[str]]] = {
    _wavering: (7, set()),
    _resuming: (12, {"mc"}),
    _restored: (3, set()),
    _rotating: (1, {"mc"}),
    _forked: (2, {"mc", "rac", "rng"}),
}
"""How often each is drawn, and the trusted components that it needs."""
