"""A cluster's state in words, the same on the terminal and on the status page."""

from fides_bft.client.ops import trust
from fides_bft.membership.health import Health
from fides_bft.wire.messages import Details

UNKNOWN = "unknown"
DETAILS = "Release", "Last checkpoint", "State size", "Disk used"
SIZES = "State size is that of the last checkpoint's snapshot. Disk used is the whole data folder."

_AGES = ("d", 86_400), ("h", 3600), ("min", 60)
_OLDEST_DAYS = 9999


def spare(health: Health) -> str:
    size, quorum = health.epoch.committee.size, health.epoch.committee.quorum
    count = f"{health.ready} of {size} ready, and a commit needs {quorum}"
    if not health.has_quorum:
        return f"{count}."
    if health.spare:
        return f"{count}: {health.spare} more may fail."
    if not health.is_degraded:
        return f"{count}: a cluster of {size} never has a member to spare."
    text = f"{count}: no more may fail."
    if health.epoch.charter.restart == "rejoin":
        text += " If too many enclaves restart, `rejoin` needs every member to recover."
    return text


def trust_left(health: Health) -> str:
    """What the set-up survives, less what the members that are not ready have used up."""
    facts, committee = health.epoch.trust_facts(), health.epoch.committee
    if health.ready < committee.size:
        faults = min(committee.faults, health.spare)
        facts |= {"faults": f"{faults} more", "spare_enclaves": health.spare - faults}
    return trust.describe(facts)


def details(said: Details | None) -> list[str]:
    """One replica's, under the headings `DETAILS`. Each is short, whatever the replica claims."""
    if said is None or (storage := said.storage) is None:
        return [said.name if said else UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN]
    checkpoint = _age(storage.checkpoint_age_s) if storage.checkpoint else "none yet"
    return [said.name, checkpoint, _size(storage.state_bytes), _size(storage.disk_bytes)]


def _age(age_s: int | None) -> str:
    if age_s is None:
        return UNKNOWN
    if age_s > _OLDEST_DAYS * _AGES[0][1]:
        return f"over {_OLDEST_DAYS} d ago"
    unit, unit_s = next((each for each in _AGES if age_s >= 2 * each[1]), ("s", 1))
    return f"{age_s // unit_s} {unit} ago"


def _size(size_bytes: int | None) -> str:
    if size_bytes is None:
        return UNKNOWN
    power = max(0, size_bytes.bit_length() - 1) // 10
    return f"{size_bytes / 1024**power:.1f} {'KMGTPE'[power - 1]}iB" if power else f"{size_bytes} B"
