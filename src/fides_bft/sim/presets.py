"""Regions that a free draw seldom reaches, since they take several choices at once.

A preset fixes only what it takes to get there. What happens there is still drawn.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from fides_bft import limits
from fides_bft.enclave.committee import Committee
from fides_bft.sim.bounds import BOUNDS
from fides_bft.sim.scenario import Scenario

_ANY_MESSAGE = "omit", "delay", "replay", "stale", "alter"


def _anything(random: Random, drawn: Scenario) -> Scenario:
    return drawn


def _far_behind(random: Random, drawn: Scenario) -> Scenario:
    """One replica misses so much that it needs a snapshot, and one of many blocks."""
    smaller = dict(drawn.limits) | {"BLOCK_BYTES": random.choice(BOUNDS["BLOCK_BYTES"].values)}
    return replace(
        drawn,
        crashed=0,
        faults=("outage", *drawn.faults[: random.randint(0, 1)]),
        faulty_delays=80,
        horizon_rounds=8,
        checkpoint_bytes=16 * limits.KIB,
        ballast_bytes=random.choice((2, 6)) * limits.KIB,
        think_delays=8,
        limits=tuple(smaller.items()),
    )


def _misled(random: Random, drawn: Scenario) -> Scenario:
    """Likewise, beside hosts that help the others get ahead before they turn."""
    behind, hostile = _far_behind(random, drawn), _most_faults(drawn)
    tampered = random.choice((None, "checkpoints", "checkpoints"))
    attacks = dict.fromkeys(random.choices(_ANY_MESSAGE, (1, 5, 1, 3, 1), k=random.randint(1, 2)))
    return replace(
        behind,
        hostile=hostile,
        attacks=tuple(attacks) if hostile else (),
        tampered=tampered,
        chase_s=random.choice((0, 0, 3)),
        loyal_delays=behind.faulty_delays * (0.5 if tampered else random.choice((0.5, 1))),
        limits=tuple((dict(behind.limits) | {"BLOCK_BYTES": 256}).items()),
    )


def _interrupted(random: Random, drawn: Scenario) -> Scenario:
    """Likewise, with crashes on the way back."""
    behind = _far_behind(random, drawn)
    return replace(behind, faults=(*behind.faults, "rare-crash"), hostile=0, attacks=())


def _distant(random: Random, drawn: Scenario) -> Scenario:
    """Likewise, over a link that carries about as much as the cluster's usual traffic."""
    return replace(
        _far_behind(random, drawn),
        hostile=0,
        attacks=(),
        checkpoint_bytes=random.choice((16, 64)) * limits.KIB,
        ballast_bytes=random.choice((0, 48 * limits.KIB)),
        downlink_bytes_s=drawn.replicas * random.choice((5e3, 1e4)),
        chase_s=0,
        limits=(("FETCH_VERTICES", 32),),
    )


def _long(random: Random, drawn: Scenario) -> Scenario:
    """The real horizon and limits, for long enough to pass them, and then a power cut."""
    if drawn.replicas != 3 or "rng" not in (drawn.trusted or ""):  # Others cost too much.
        return drawn
    lasting = random.choice(("hide", "hide", "phantom", "omit"))
    return replace(
        drawn,
        crashed=0,
        hostile=1,
        attacks=(lasting, *drawn.attacks[: random.randint(0, 1)]),
        faults=("blackout", *drawn.faults[: random.randint(0, 1)]),
        faulty_delays=random.choice((350, 350, 700)),
        loyal_delays=0,
        horizon_rounds=limits.HORIZON_ROUNDS,
        checkpoint_bytes=random.choice((256 * limits.KIB, limits.CHECKPOINT_BYTES)),
        think_delays=8,
        reaction_delays=0.1,
        limits=(),
    )


def _haunted(random: Random, drawn: Scenario) -> Scenario:
    """The same in small: a power cut, when the logs hold vertices that once had to wait."""
    if not _most_faults(drawn):
        return drawn
    # It takes five to afford a lost disk beside a hostile host.
    is_large = "mc" in (drawn.trusted or "") and random.random() < 0.7
    return replace(
        drawn,
        replicas=5 if is_large else drawn.replicas,
        restart="sealed" if is_large else drawn.restart,
        spare_enclaves=0,
        crashed=0,
        hostile=1,
        attacks=("hide", "lie" if is_large else random.choice(_ANY_MESSAGE)),
        faults=("blackout",),
        faulty_delays=50,
        loyal_delays=0,
        think_delays=4,
        horizon_rounds=12,
        checkpoint_bytes=128 * limits.KIB,
        limits=tuple(
            (dict(drawn.limits) | {"SUSPENDED_VERTICES": 2, "FETCH_VERTICES": 16}).items()
        ),
    )


def _calm(random: Random, drawn: Scenario) -> Scenario:
    """Nothing goes wrong, so nothing should be sent twice."""
    return replace(
        drawn,
        crashed=0,
        hostile=0,
        attacks=(),
        faults=(),
        spare_enclaves=0,
        rounds=30,
        think_delays=1.5,
        limits=(),
        counts_resends=True,
    )


def _most_faults(drawn: Scenario) -> int:
    keys = (b"",) * drawn.replicas
    return Committee(b"", 0, keys, (), drawn.trusted or "", drawn.spare_enclaves).faults


PRESETS: dict[Callable[[Random, Scenario], Scenario], int] = {
    _anything: 49,
    _haunted: 8,
    _misled: 25,
    _interrupted: 7,
    _distant: 5,
    _long: 2,
    _calm: 4,
}
"""How often each is drawn."""
