"""What a cluster trusts, in plain words."""

from collections.abc import Mapping
from typing import Any

_TRUST = {
    "none": "No enclaves: this survives {faults} hostile of {size} machines, on any hardware.",
    "software": "Software enclaves: this survives {faults} crashed or lying of {size} replicas, but"
    " not someone who can read or restart an enclave.",
    "custom-root": "Enclaves attested under a root that is not the vendor's: they are no better"
    " than whoever holds that root. At best this survives {faults} hostile of {size} machines.",
    "hardware": "Attested hardware enclaves: this survives {faults} hostile of {size} machines,"
    " while the TEE holds.",
}


def describe(facts: Mapping[str, Any]) -> str:
    """In a sentence or two, from `Epoch.trust_facts`."""
    text = _TRUST[facts["trust"]].format(**facts)
    if facts["trust"] in ("hardware", "custom-root") and facts["restart"] == "sealed":
        text += " Under `sealed` it trusts hosts not to roll back or clone their enclaves."
    if facts["trusted"] not in ("none", "mc,rac,rng"):
        text += f" The enclaves are trusted for {facts['trusted']} only."
    if facts["spare_enclaves"]:
        text += f" It goes on with {facts['spare_enclaves']} more enclaves dead."
    if facts["ordering"] not in ("pipelined", "waves"):
        text += f" The ordering {facts['ordering']} is a baseline for research: keep no data in it."
    return text
