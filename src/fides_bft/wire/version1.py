"""What only protocol version 1 does, and the way out of it.

Release 0.1.0 may run beside us, and its logs must replay, so in an epoch of version 1 every result
and snapshot is byte for byte what that release makes of it:

- The digest chains the outcome of every request that is ordered, queries and repeats included.
- A refusal's outcome holds its wording, and not its code.
- A governance command that the release does not know is refused as malformed.

So votes to upgrade cannot be counted in the log, as snapshots have no room for the count. Members
gather signatures outside it, and one `Upgrade` command carries them all. It is refused like any
unknown command, and its commit closes the epoch all the same.

A member that still runs the release goes on past that commit, as a faulty one might. So an upgrade
needs all but f members, and the rest count as faults until they are upgraded too.
"""

from typing import Annotated

from msgspec import Meta

from fides_bft import limits
from fides_bft.attest.policy import Policy
from fides_bft.base import codec, crypto, versions
from fides_bft.base.codec import Count, Mask, Message, Signature
from fides_bft.errors import ProtocolError
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.seeding import Seed

UPGRADE = ConfigChange(protocol=2)


def applies_to(epoch: Epoch) -> bool:
    return epoch.protocol == versions.FIRST


def is_upgrade(change: ConfigChange, epoch: Epoch) -> bool:
    return applies_to(epoch) and change.protocol > 0


def knows(change: ConfigChange, checked_under: Policy) -> bool:
    """Whether release 0.1.0 can read an approval of it."""
    policies = change.policy or checked_under, checked_under
    return not (change.protocol or change.replaces or any(p.version_2_settings for p in policies))


class UpgradeVote(Message, frozen=True, tag="UpgradeVote"):
    """Whether the sender's operator approves. It signs only once enough others say so too, so that
    until then an approval can be withdrawn.
    """

    epoch: Count
    approves: bool
    signature: Signature | None


class Upgrade(Message, frozen=True, tag="Upgrade"):
    signers: Mask
    signatures: Annotated[tuple[Signature, ...], Meta(max_length=limits.MEMBERS)]
    seed: Seed
    """Dealt by the member that signs the request."""


_UPGRADE = codec.Decoder(Upgrade)


def upgrade_statement(epoch: Epoch) -> bytes:
    return crypto.digest("upgrade", epoch.digest, UPGRADE.id)


def votes_needed(epoch: Epoch) -> int:
    return len(epoch.members) - epoch.committee.faults


def upgrade_in(command: bytes, epoch: Epoch, signer: bytes) -> Seed | None:
    """The next epoch's seed, if this governance command is a sound upgrade."""
    if not applies_to(epoch) or signer not in epoch.indices:
        return None
    try:
        upgrade = codec.decode(_UPGRADE, command)
    except ProtocolError:
        return None
    voters = epoch.signers(upgrade_statement(epoch), upgrade.signers, upgrade.signatures)
    is_sound = len(voters) >= votes_needed(epoch) and UPGRADE.seeding(epoch).is_sound(
        upgrade.seed, epoch.member(signer)
    )
    return upgrade.seed if is_sound else None
