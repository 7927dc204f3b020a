"""Regions that a free draw seldom reaches, since they take several choices at once.

A theme fixes only what it takes to get there. What happens there is still drawn.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from fides_bft import limits
from fides_bft.committee import Committee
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
        faulty_delays=100,
        horizon_rounds=8,
        checkpoint_bytes=16 * limits.KIB,
        ballast_bytes=random.choice((0, 4, 8)) * limits.KIB,
        think_delays=8,
        limits=tuple(smaller.items()),
    )


def _misled(random: Random, drawn: Scenario) -> Scenario:
    """Likewise, beside hosts that help the others get ahead before they turn."""
    behind, hostile = _far_behind(random, drawn), _most_faults(drawn)
    return replace(
        behind,
        hostile=hostile,
        attacks=tuple(random.sample(_ANY_MESSAGE, random.randint(2, 3))) if hostile else (),
        loyal_delays=behind.faulty_delays * random.choice((0.4, 0.6, 1)),
    )


def _interrupted(random: Random, drawn: Scenario) -> Scenario:
    """Likewise, with crashes on the way back."""
    behind = _far_behind(random, drawn)
    return replace(behind, faults=(*behind.faults, "rare-crash"), hostile=0, attacks=())


def _distant(random: Random, drawn: Scenario) -> Scenario:
    """Likewise, over a link that carries little more than the cluster's usual traffic."""
    return replace(
        _far_behind(random, drawn),
        hostile=0,
        attacks=(),
        checkpoint_bytes=random.choice((16, 64)) * limits.KIB,
        downlink_bytes_s=drawn.replicas * random.choice((1e4, 2e4)),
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
    is_large = "mc" in (drawn.trusted or "") and random.random() < 0.5
    return replace(
        drawn,
        replicas=5 if is_large else drawn.replicas,
        spare_enclaves=0,
        crashed=0,
        hostile=1,
        attacks=("hide", random.choice((*_ANY_MESSAGE, "stale"))),
        faults=("blackout", "wipe"),
        faulty_delays=50,
        loyal_delays=0,
        think_delays=4,
        horizon_rounds=12,
        checkpoint_bytes=128 * limits.KIB,
        limits=tuple((dict(drawn.limits) | {"WAITING_VERTICES": 2}).items()),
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


THEMES: dict[Callable[[Random, Scenario], Scenario], int] = {
    _anything: 57,
    _haunted: 5,
    _misled: 20,
    _interrupted: 7,
    _distant: 5,
    _long: 2,
    _calm: 4,
}
"""How often each is drawn."""
