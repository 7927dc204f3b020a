"""What a new list of members needs for its coin, and who brings it.

With a trusted RNG, enclaves deal a seed. Without one, members contribute to a threshold key, which
then serves until the members change.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import Message
from fides_bft.enclave.calls import Deal, Dealing
from fides_bft.membership.epoch import Epoch, GenesisParams, Member

_Points = Annotated[
    tuple[Annotated[bytes, Meta(max_length=96)], ...], Meta(max_length=limits.MEMBERS)
]


class Contribution(Message, frozen=True, tag="Contribution"):
    """See `threshold`. An empty one says that the last key serves."""

    commitments: _Points = ()
    boxes: _Points = ()
    proof: Annotated[bytes, Meta(max_length=96)] = b""


Seed = Dealing | Contribution


def coin_key(charter: GenesisParams, identity: crypto.Signer) -> bytes:
    if charter.trusts("rng"):
        return b""
    from fides_bft.membership import threshold

    return threshold.public_key(identity.secret)


def is_coin_key(charter: GenesisParams, key: bytes) -> bool:
    if charter.trusts("rng"):
        return not key
    from fides_bft.membership import threshold

    return threshold.is_key(key)


class Seeding:
    def __init__(self, purpose: bytes, draft: Epoch, before: Epoch | None) -> None:
        """`purpose` names the list in `draft`, and the occasion."""
        self._draft = draft
        self._deal = Deal(purpose, tuple(member.box_key for member in draft.members))
        self._coin_keys = tuple(member.coin_key for member in draft.members)
        self._has_rng = draft.charter.trusts("rng")
        is_same = before and self._coin_keys == tuple(m.coin_key for m in before.members)
        self._kept = before if is_same and not self._has_rng else None

    @property
    def needs_a_correct_dealer(self) -> bool:
        """An enclave keeps a seed from its host. A member knows its own contribution."""
        return not (self._has_rng or self._kept)

    def make(self, identity: crypto.Signer, ask: Callable[[Deal], Dealing | None]) -> Seed | None:
        """`ask` reaches the member's enclave."""
        if self._has_rng:
            return ask(self._deal)
        if self._kept:
            return Contribution()
        from fides_bft.membership import threshold

        faults, purpose = self._draft.committee.faults, self._purpose_for(identity.key)
        return Contribution(
            *threshold.contribute(identity.secret, purpose, self._coin_keys, faults)
        )

    def is_sound(self, seed: Seed, dealer: Member) -> bool:
        if isinstance(seed, Dealing):
            is_whole = self._has_rng and len(seed.boxes) == len(self._deal.box_keys)
            return is_whole and seed.answers(self._deal, dealer.enclave_key)
        if not self.needs_a_correct_dealer:
            return not self._has_rng and seed == Contribution()
        from fides_bft.membership import threshold

        asked = self._purpose_for(dealer.key), self._coin_keys, self._draft.committee.faults
        return threshold.is_contribution(*asked, seed.commitments, seed.boxes, seed.proof)

    def merged(self, earlier: Seed | None, seed: Seed) -> Seed:
        """All that need be kept of sound seeds. One enclave's is enough."""
        if not (earlier and self.needs_a_correct_dealer):
            return earlier or seed
        from fides_bft.membership import threshold

        return Contribution(boxes=threshold.add_boxes(earlier.boxes, seed.boxes))

    def seeded(self, seeds: Sequence[Seed]) -> Epoch:
        """The draft, with every one of these sound seeds in it."""
        dealings = [seed for seed in seeds if isinstance(seed, Dealing)]
        if self._kept:
            boxes = [member.boxes for member in self._kept.members]
        elif dealings:
            boxes = list(map(b"".join, zip(*(dealing.boxes for dealing in dealings), strict=True)))
        else:
            boxes = list(reduce(self.merged, seeds).boxes)
        members = zip(self._draft.members, boxes, strict=True)
        return replace(
            self._draft,
            members=tuple(replace(member, boxes=own) for member, own in members),
            seed_commitments=tuple(dealing.commitment for dealing in dealings),
        )

    def _purpose_for(self, dealer: bytes) -> bytes:
        return crypto.digest("contribution", self._deal.purpose, self._coin_keys, dealer)
