"""Swarm testing: each seed draws its own cluster, faults and attacks.

Leaving most faults out of each run matters as much as putting them in, since one fault often keeps
the cluster from the state in which another would do harm.
"""

import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from random import Random

from fides_bft import limits
from fides_bft.base import versions
from fides_bft.consensus.registry import baselines, default_trusted, protocol_for
from fides_bft.consensus.rules import DEFAULT_RULE, RULES
from fides_bft.enclave.committee import Committee
from fides_bft.sim.bounds import BOUNDS
from fides_bft.sim.epoch_presets import with_epoch_preset
from fides_bft.sim.faults import FAULTS
from fides_bft.sim.hostile import ATTACKS
from fides_bft.sim.network import JITTER
from fides_bft.sim.presets import PRESETS
from fides_bft.sim.scenario import Result, Scenario
from fides_bft.sim.simulation import simulate

_CHUNK_SEEDS = 500
_SET_UPS = {"mc,rac,rng": 60, "none": 16} | dict.fromkeys(
    ("mc,rac", "mc,rng", "rac,rng", "mc", "rac", "rng"), 4
)
"""How often each is drawn."""


def draw(seed: int, ordering: str | None = None, trusted: str | None = None) -> Scenario:
    random = Random(f"swarm {seed}")
    (preset,) = random.choices(list(PRESETS), list(PRESETS.values()))
    drawn = _draw_anything(random, seed, ordering, trusted)
    scenario = with_epoch_preset(drawn) or preset(random, drawn)
    chosen = ordering or DEFAULT_RULE
    protocol = protocol_for(chosen, default_trusted(chosen))
    attacks = [name for name in scenario.attacks if protocol.survives_twins or name != "equivocate"]
    unfit = () if protocol.logs_every_vote else ("epoch", "upgrade")
    faults = [name for name in scenario.faults if name not in unfit]
    return replace(scenario, attacks=tuple(attacks), faults=tuple(faults))


def _draw_anything(
    random: Random, seed: int, ordering: str | None, trusted: str | None
) -> Scenario:
    drawn_rule = random.choice(list(RULES))
    (drawn_set_up,) = random.choices(list(_SET_UPS), list(_SET_UPS.values()))
    trusted = trusted or ("none" if ordering in baselines() else drawn_set_up)
    if "mc" in trusted:
        replicas = random.choices((1, 2, 3, 4, 5, 7), (2, 2, 70, 8, 15, 3))[0]
        spare = int(replicas >= 5 and random.random() < 0.3)
    else:
        replicas, spare = random.choices((4, 5, 7), (90, 6, 4))[0], 0
    most = Committee(b"", 0, (b"",) * replicas, (), trusted, spare).faults
    hostile = random.choice((0, most, random.randint(0, most)))
    faults = random.sample([name for name in FAULTS if name != "upgrade"], random.randint(1, 5))
    if "epoch" not in faults and random.random() < 0.3:
        faults.append("epoch")
    protocol = versions.FIRST if random.random() < 0.2 else versions.LATEST
    if protocol < versions.LATEST and random.random() < 0.6:
        faults.insert(0, "upgrade")
    faulty_delays = random.choice((30, 60, 100))
    share = random.choice((0, 0.2, 0.6))
    return Scenario(
        seed,
        replicas,
        ordering or drawn_rule,
        random.choice(list(JITTER)),
        crashed=random.randint(0, most - hostile) if random.random() < 0.2 else 0,
        rounds=8,
        faults=tuple(faults),
        hostile=hostile,
        attacks=tuple(random.sample(list(ATTACKS), random.randint(1, 4))) if hostile else (),
        faulty_delays=faulty_delays,
        leader_wait=random.choice((1, 1, 0)) * limits.LEADER_WAIT_DELAYS,
        durable=random.random() < 0.5,
        restart=random.choice(("sealed", "rejoin")) if "mc" in trusted else "sealed",
        trusted=trusted,
        spare_enclaves=spare,
        horizon_rounds=random.choice((8, 12, 32)),
        checkpoint_bytes=random.choice((16, 32, 128)) * limits.KIB,
        link_bytes_s=random.choice((None, None, None, 5e4, 2e5)),
        ballast_bytes=random.choice((0, 0, 0, 12 * limits.KIB)),
        evidence_delays=random.choice((0, 0, 5, 30)),
        tampered=random.choice((None, None, None, "messages", "unanimous_recovery", "chain")),
        loyal_delays=random.choice((0, 0, random.uniform(0, faulty_delays))),
        hostile_fall_silent=random.random() < 0.4,
        think_delays=random.choice((1.5, 4, 8)),
        reaction_delays=random.choice((0, 0.1, 0.3)),
        protocol=protocol,
        limits=tuple(
            (name, random.choice(bound.values))
            for name, bound in BOUNDS.items()
            if random.random() < share
        ),
        chase_s=random.choice((0, 3)),
        query_tick_s=limits.SLICE_S / 2 if seed % 3 == 0 else 0,
    )


def _run(ordering: str | None, trusted: str | None, seed: int) -> tuple[int, Result]:
    return seed, simulate(draw(seed, ordering, trusted))


def swarm(
    seeds: range, ordering: str | None = None, jobs: int = 1, trusted: str | None = None
) -> Iterator[tuple[int, Result]]:
    run = partial(_run, ordering, trusted)
    if jobs == 1:
        yield from map(run, seeds)
        return
    pool = ProcessPoolExecutor(
        jobs, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    try:
        for start in range(0, len(seeds), _CHUNK_SEEDS):
            yield from pool.map(run, seeds[start : start + _CHUNK_SEEDS])
    finally:
        pool.shutdown(cancel_futures=True)
