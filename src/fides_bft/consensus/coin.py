"""Where a slot's leader comes from. Either way it is read from the DAG, so all agree on it."""

from typing import Protocol

from fides_bft.base import crypto
from fides_bft.base.codec import bits
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.vertex import Vertex
from fides_bft.enclave.committee import Committee
from fides_bft.membership.epoch import Epoch

SHARE_BYTES = 48

_Points = tuple[bytes, ...]


def coin_message(committee: Committee, round: int) -> bytes:
    return crypto.digest("coin", committee.domain, round)


class Coin:
    """The enclaves' coin, which is in every header."""

    share_bytes = 0

    def __init__(self, dag: Dag) -> None:
        self._dag = dag

    def share(self, round: int) -> bytes:
        """What our vertex of this round carries."""
        return b""

    def accepts(self, vertex: Vertex) -> bool:
        return True

    def revealed_in(self, round: int) -> int | None:
        """The member that the vertices of this round reveal, if they do yet."""
        sample = self._dag.any_of(round)
        return sample.coin if sample else None


class ThresholdScheme(Protocol):
    """What a coin uses of `membership.threshold`."""

    def share(self, secret: bytes, message: bytes) -> bytes: ...

    def are_shares(self, message: bytes, keys: _Points, shares: _Points, /) -> bool: ...

    def toss(self, indices: tuple[int, ...], shares: _Points, boxes: _Points, /) -> int: ...


class ThresholdCoin(Coin):
    """Each vertex carries a share. Any f+1 reveal the coin, so a correct member's is needed."""

    share_bytes = SHARE_BYTES

    def __init__(self, dag: Dag, epoch: Epoch, identity: crypto.Signer) -> None:
        from fides_bft.membership import threshold

        super().__init__(dag)
        self._threshold: ThresholdScheme = threshold
        self._committee = epoch.committee
        self._members = epoch.members
        self._secret = identity.secret
        self._tossed: dict[int, int] = {}
        self._unsound: dict[int, int] = {}

    def share(self, round: int) -> bytes:
        return self._threshold.share(self._secret, coin_message(self._committee, round))

    def accepts(self, vertex: Vertex) -> bool:
        """Where any quorum holds f+1 correct members, shares can wait until a coin is needed."""
        committee = self._committee
        return committee.quorum > 2 * committee.faults or self._are_sound(
            vertex.header.round, {vertex.header.source: vertex.body.extension}
        )

    def revealed_in(self, round: int) -> int | None:
        if round not in self._tossed and (shares := self._sound_shares(round)):
            for known in (self._tossed, self._unsound):
                for past in [r for r in known if r <= self._dag.cursor.anchor]:
                    del known[past]
            boxes = tuple(self._members[index].boxes for index in shares)
            value = self._threshold.toss(tuple(shares), tuple(shares.values()), boxes)
            self._tossed[round] = value % self._committee.size
        return self._tossed.get(round)

    def _sound_shares(self, round: int) -> dict[int, bytes] | None:
        dag, needed = self._dag, self._committee.faults + 1
        while len(indices := bits(dag.mask(round) & ~self._unsound.get(round, 0))) >= needed:
            chosen = dag.vertices({round: sum(1 << index for index in indices[:needed])})
            shares = {vertex.header.source: vertex.body.extension for vertex in chosen}
            if self._committee.quorum <= 2 * self._committee.faults or self._are_sound(
                round, shares
            ):
                return shares
            unsound = (s for s in shares if not self._are_sound(round, {s: shares[s]}))
            self._unsound[round] = self._unsound.get(round, 0) | sum(1 << s for s in unsound)
        return None

    def _are_sound(self, round: int, shares: dict[int, bytes]) -> bool:
        keys = tuple(self._members[index].coin_key for index in shares)
        return self._threshold.are_shares(
            coin_message(self._committee, round), keys, tuple(shares.values())
        )
