"""Other papers' protocols on our network, storage and cryptography. For research only.

All run with no trusted component, at 3f+1. All carry requests in their vertices, where Narwhal has
workers, and all keep our weak edges, horizon and idling.
"""

BASELINES = {
    "tusk": f"{__name__}.tusk",
    "bullshark": f"{__name__}.bullshark",
    "mysticeti": f"{__name__}.mysticeti",
    "shoal++": f"{__name__}.shoal",
}
"""Each module has a `PROTOCOL`. They are only named here, since every command reads this list."""
