"""Cheap doubles for the dear functions. Each charges the running thread what the real one costs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar
from unittest.mock import patch

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus import proposer
from fides_bft.consensus.coin import SHARE_BYTES
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import Committee, VertexHeader
from fides_bft.lab.baselines import shoal
from fides_bft.lab.costs import Costs
from fides_bft.lab.model.events import Loop
from fides_bft.membership import threshold
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.threshold import Points

T = TypeVar("T")
R = TypeVar("R")


def once_each(function: Callable[[T], R]) -> Callable[[T], R]:
    """Remember by identity, since hashing a vertex costs as much as what would be saved."""
    known: dict[int, tuple[T, R]] = {}

    def remembering(value: T) -> R:
        return (known.get(id(value)) or known.setdefault(id(value), (value, function(value))))[1]

    return remembering


@contextmanager
def standing_in(
    loop: Loop, costs: Costs, sizes: Mapping[bytes, int], shortcuts: bool
) -> Iterator[None]:
    """For the whole process, so nothing real may run meanwhile. `sizes` has each request's.

    With `shortcuts`, replicas share what all of them would compute alike. That changes no result,
    but the protocol's own code must be timed without them.
    """
    body_digest = once_each(Body.digest) if shortcuts else Body.digest
    verify_s = costs.verify.fixed_s
    least_bytes = limits.PROPOSAL_BYTES // limits.VERTEX_REQUESTS

    def charge_once(what: object, seconds: float) -> None:
        thread = loop.running
        if what not in thread.cached:
            thread.cached.add(what)
            thread.clock_s += seconds

    def sign(signer: crypto.Signer, statement: bytes) -> bytes:
        loop.running.clock_s += costs.sign.fixed_s
        return statement + signer.key

    def verify(key: bytes, statement: bytes, signature: bytes) -> bool:
        charge_once(signature, verify_s)
        return signature == statement + key

    def signers(epoch: Epoch, statement: bytes, mask: bytes, signatures: Points) -> list[bytes]:
        charge_once(statement, verify_s * len(signatures))
        return [epoch.members[index].key for index in bits(unpack_mask(mask))]

    def share(secret: bytes, message: bytes) -> bytes:
        loop.running.clock_s += costs.coin_share.fixed_s
        return message.ljust(SHARE_BYTES)

    def are_shares(message: bytes, keys: Points, shares: Points) -> bool:
        charge_once((message, keys), costs.coin_check(len(shares)))
        return True

    def toss(indices: tuple[int, ...], shares: Points, boxes: Points) -> int:
        charge_once((shares[0], indices), costs.coin_toss(len(shares)))
        return int.from_bytes(shares[0].rstrip())

    @once_each
    def payload_bytes(body: Body) -> int:
        return sum(map(sizes.__getitem__, body.payload))

    def digest(body: Body) -> bytes:
        loop.running.clock_s += costs.hash.each_s * payload_bytes(body)
        return body_digest(body)

    doubles: list[tuple[object, str, Callable[..., object] | property]] = [
        (crypto.Signer, "sign", sign),
        (crypto, "verify", verify),
        (Epoch, "signers", signers),
        (threshold, "share", share),
        (threshold, "are_shares", are_shares),
        (threshold, "toss", toss),
        (Body, "digest", digest),
        (Vertex, "payload_bytes", property(lambda vertex: payload_bytes(vertex.body))),
        (proposer, "_weight", lambda request: max(sizes[request], least_bytes)),
    ]
    if shortcuts:  # There is one committee, and nobody equivocates.
        digests: dict[VertexHeader, bytes] = {}
        header_digest = Committee.digest

        def known_digest(committee: Committee, header: VertexHeader) -> bytes:
            return digests.get(header) or digests.setdefault(
                header, header_digest(committee, header)
            )

        doubles.append((Committee, "digest", known_digest))
        doubles.append((shoal, "candidates", cache(shoal.candidates)))
        doubles.append((Dag, "has_the_parents_named_in", lambda dag, vertex: True))
    with ExitStack() as stack:
        for owner, name, double in doubles:
            stack.enter_context(patch.object(owner, name, double))
        yield
