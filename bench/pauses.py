"""What a kill cost the clients."""

from itertools import pairwise

from bench.common import Figures


def kill_figures(
    others_s: list[list[float]], victims_s: list[list[float]], times_s: tuple[float, float, float]
) -> Figures:
    """From the times at which each client's calls ended, and those of the start, kill and end."""
    opens_s, killed_s, closes_s = times_s
    everyone_s = others_s + victims_s

    def pause_ms(clients_s: list[list[float]], after_s: float, until_s: float) -> float:
        # A pause that began before `after_s` counts in full.
        gaps = (
            pairwise([opens_s, *(end_s for end_s in ends_s if opens_s < end_s < until_s), until_s])
            for ends_s in clients_s
        )
        return round(1000 * max(b - a for gap in gaps for a, b in gap if b > after_s), 3)

    def rate(after_s: float, until_s: float) -> float:
        calls = sum(after_s <= end_s < until_s for ends_s in everyone_s for end_s in ends_s)
        return calls / (until_s - after_s)

    return {
        "others_pause_ms": pause_ms(others_s, killed_s, closes_s),
        "all_pause_ms": pause_ms(everyone_s, killed_s, closes_s),
        "before_pause_ms": pause_ms(everyone_s, opens_s, killed_s),
        "calls_before": rate(opens_s, killed_s),
        "calls_after": rate(killed_s, closes_s),
        "other_clients": len(others_s),
        "victim_clients": len(victims_s),
    }
