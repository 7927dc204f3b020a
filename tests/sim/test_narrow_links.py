"""Catching up over a link that live traffic nearly fills."""

from fides_bft.sim import Scenario, simulate


def test_late_answers_do_not_bring_on_more_questions():
    scenario = Scenario(
        seed=41402,
        replicas=4,
        ordering="waves",
        network="jitter",
        rounds=8,
        faults=("outage",),
        faulty_delays=80,
        trusted="none",
        horizon_rounds=8,
        checkpoint_bytes=16384,
        downlink_bytes_s=20_000,
        ballast_bytes=49152,
        hostile_fall_silent=True,
        think_delays=8,
        chase_s=0,
        reaction_delays=0.3,
        limits=(("FETCH_VERTICES", 32),),
    )
    result = simulate(scenario)
    assert result.failure is None and result.marks["caught up"]
