"""Cheap doubles for the dear functions. Each charges the running thread what the real one costs.

All are subclasses that the model hands to the real code, so nothing else in the process changes.
With the world's `shortcuts`, replicas share what all of them would compute alike.
"""

from dataclasses import astuple
from functools import cached_property

from msgspec.structs import asdict

from fides_bft.base import crypto
from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus.coin import SHARE_BYTES, ThresholdCoin
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import Committee, VertexHeader
from fides_bft.lab.model.world import World
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.threshold import Points


class FakeSigner(crypto.Signer):
    def __init__(self, world: World, real: crypto.Signer) -> None:
        super().__init__(real.secret)
        self._world = world

    def sign(self, statement: bytes) -> bytes:
        self._world.loop.charge(self._world.costs.sign.fixed_s)
        return statement + self.key


class _FakeThreshold:
    def __init__(self, world: World) -> None:
        self._loop, self._costs = world.loop, world.costs

    def share(self, secret: bytes, message: bytes) -> bytes:
        self._loop.charge(self._costs.coin_share.fixed_s)
        return message.ljust(SHARE_BYTES)

    def are_shares(self, message: bytes, keys: Points, shares: Points) -> bool:
        self._loop.charge_once((message, keys), self._costs.coin_check(len(shares)))
        return True

    def toss(self, indices: tuple[int, ...], shares: Points, boxes: Points) -> int:
        self._loop.charge_once((shares[0], indices), self._costs.coin_toss(len(shares)))
        return int.from_bytes(shares[0].rstrip())


class FakeCoin(ThresholdCoin):
    def __init__(self, world: World, dag: Dag, epoch: Epoch, identity: crypto.Signer) -> None:
        super().__init__(dag, epoch, identity)
        self._threshold = _FakeThreshold(world)


class TrustingDag(Dag):
    """A shortcut, since nobody here equivocates."""

    def has_the_parents_named_in(self, vertex: Vertex) -> bool:
        return True


def fake_epoch(world: World) -> Epoch:
    """The genesis, but with charges for the signatures that it and its committee check."""
    real, loop, verify_s = world.cluster.genesis, world.loop, world.costs.verify.fixed_s
    digests: dict[VertexHeader, bytes] = {}

    class FakeCommittee(Committee):
        def digest(self, header: VertexHeader) -> bytes:
            if not world.shortcuts:
                return super().digest(header)
            return digests.get(header) or digests.setdefault(header, super().digest(header))

        def is_authentic(self, header: VertexHeader, digest: bytes) -> bool:
            loop.charge_once(header.signature, verify_s)
            return super().is_authentic(header, digest)

    class FakeEpoch(Epoch, frozen=True):
        @cached_property
        def committee(self) -> Committee:
            return FakeCommittee(*astuple(real.committee))

        def signers(self, statement: bytes, mask: bytes, signatures: Points) -> list[bytes]:
            loop.charge_once((statement, mask), verify_s * len(signatures))
            return [self.members[index].key for index in bits(unpack_mask(mask))]

    return FakeEpoch(**asdict(real))


def fake_body_type(world: World) -> type[Body]:
    """Its payload is the requests' ids, and it is as large and as dear to hash as the requests."""

    class FakeBody(Body, frozen=True, dict=True, gc=True):
        @cached_property
        def payload_bytes(self) -> int:
            return sum(map(world.sizes.__getitem__, self.payload))

        @cached_property
        def _digest(self) -> bytes:
            return super().digest()

        def digest(self) -> bytes:
            world.loop.charge(world.costs.hash.each_s * self.payload_bytes)
            return self._digest if world.shortcuts else super().digest()

    return FakeBody
