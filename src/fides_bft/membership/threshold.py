"""A threshold BLS coin over BLS12-381, for clusters whose enclaves hold no seed.

Its key generation has no dealer, and anyone can check it, so it works for members that are down or
have yet to join. It is the aggregatable sharing of Gurkan, Jovanovic, Maller, Meiklejohn, Stern and
Tomescu. Shares are then points and not scalars, so they are combined under the pairing.

With generators g of G1 and h of G2, and a member's secret x:

    its key        K = x h
    a contribution the points a g for each coefficient a of a polynomial p of degree f, and for each
                   member i the box p(i) K. The sum of f+1 contributions is the epoch's key.
    a coin share   S = H(m) / x, a BLS signature. It is sound if e(S, K) = e(H(m), h).
    the coin       e(H(m), h) ^ p(0), from e(S, box) of any f+1 members

Every f+1 sound shares give the same coin whatever anyone knows, so only liveness rests on secrecy.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from math import prod

from blake3 import blake3
from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar

from fides_bft.base import crypto
from fides_bft.errors import Halt

_ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
_COIN_TAG = b"FIDES-V01-COIN-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"
_PROOF_TAG = b"FIDES-V01-PROOF-with-BLS12381G2_XMD:SHA-256_SSWU_RO_"
_G, _H = G1Point(), G2Point()
_PAIRING_OF_GENERATORS = "e68af1bb9d8deccfe57d6637c85a507e936060702e5008fa6e6370f15350f050"

Points = tuple[bytes, ...]


def public_key(secret: bytes) -> bytes:
    return (_H * _scalar("coin secret", secret)).to_compressed_bytes()


def is_key(key: bytes) -> bool:
    try:
        return _g2(key) != G2Point.identity()
    except ValueError:
        return False


# Generating a key


def contribute(
    secret: bytes, purpose: bytes, keys: Points, degree: int
) -> tuple[Points, Points, bytes]:
    """Commitments, boxes, and a proof of knowing the secret. `purpose` names dealer and list."""
    coefficients = [_scalar("coefficient", secret, purpose, power) for power in range(degree + 1)]
    boxes = []
    for index, key in enumerate(keys):
        value = Scalar(0)
        for coefficient in reversed(coefficients):
            value = value * Scalar(index + 1) + coefficient
        boxes.append((_g2(key) * value).to_compressed_bytes())
    commitments = tuple((_G * coefficient).to_compressed_bytes() for coefficient in coefficients)
    proof = _challenge(purpose, commitments) * coefficients[0]
    return commitments, tuple(boxes), proof.to_compressed_bytes()


@lru_cache(maxsize=256)
def is_contribution(
    purpose: bytes, keys: Points, degree: int, commitments: Points, boxes: Points, proof: bytes
) -> bool:
    """The proof stops a dealer from cancelling another's secret with its own."""
    if len(commitments) != degree + 1 or len(boxes) != len(keys):
        return False
    try:
        points = [_g1(commitment) for commitment in commitments]
        hidden, proved = [_g2(box) for box in boxes], _g2(proof)
    except ValueError:
        return False
    # All the boxes in one equation, under weights that the dealer could not foresee.
    transcript = crypto.digest("contribution", purpose, keys, commitments, boxes)
    weights = [_scalar("weight", transcript, index) for index in range(len(keys))]
    values = [
        G1Point.multiexp_unchecked(
            points, [weight * Scalar(pow(index + 1, power, _ORDER)) for power in range(degree + 1)]
        )
        for index, weight in enumerate(weights)
    ]
    total = G2Point.multiexp_unchecked(hidden, weights)
    return GT.pairing_check([*values, -_G], [*map(_g2, keys), total]) and GT.pairing_check(
        [points[0], -_G], [_challenge(purpose, commitments), proved]
    )


def add_boxes(first: Points, second: Points) -> Points:
    pairs = zip(first, second, strict=True)
    return tuple((_g2(one) + _g2(other)).to_compressed_bytes() for one, other in pairs)


# Tossing


def share(secret: bytes, message: bytes) -> bytes:
    return (_hashed(message) * _scalar("coin secret", secret).inverse()).to_compressed_bytes()


@lru_cache(maxsize=4096)
def are_shares(message: bytes, keys: Points, shares: Points) -> bool:
    try:
        points = [_g1(each) for each in shares]
    except ValueError:
        return False
    transcript = crypto.digest("shares", message, keys, shares)
    weights = [_scalar("weight", transcript, index) for index in range(len(shares))]
    weighted = [point * weight for point, weight in zip(points, weights, strict=True)]
    total = _hashed(message) * sum(weights, Scalar(0))
    return GT.pairing_check([*weighted, -total], [*map(_g2, keys), _H])


@lru_cache(maxsize=1024)
def toss(indices: tuple[int, ...], shares: Points, boxes: Points) -> int:
    """From f+1 sound shares, with their members' indices and boxes."""
    _check_library()
    weighted = [
        _g1(each) * _lagrange(index, indices) for index, each in zip(indices, shares, strict=True)
    ]
    return _number(GT.multi_pairing(weighted, [_g2(box) for box in boxes]))


def _lagrange(index: int, indices: Sequence[int]) -> Scalar:
    others = [other for other in indices if other != index]
    above, below = prod(other + 1 for other in others), prod(other - index for other in others)
    return Scalar(above * pow(below, -1, _ORDER) % _ORDER)


def _number(value: GT) -> int:
    return int.from_bytes(crypto.digest("tossed", str(value)), "big")


@cache
def _check_library() -> None:
    """No standard fixes how an element of GT is written, and all replicas must agree on it."""
    if f"{_number(GT.pairing(_G, _H)):064x}" != _PAIRING_OF_GENERATORS:
        raise Halt("this release of py-arkworks-bls12381 would toss other coins: install 0.5")


def _scalar(purpose: str, *fields: object) -> Scalar:
    return Scalar.from_be_bytes_mod_order(blake3(crypto.digest(purpose, *fields)).digest(64))


def _challenge(purpose: bytes, commitments: Points) -> G2Point:
    return G2Point.hash_to_curve(crypto.digest("proof", purpose, commitments), _PROOF_TAG)


@lru_cache(maxsize=64)
def _hashed(message: bytes) -> G1Point:
    return G1Point.hash_to_curve(message, _COIN_TAG)


# These check that a point is in its subgroup.
_g1 = lru_cache(maxsize=1024)(G1Point.from_compressed_bytes)
_g2 = lru_cache(maxsize=1024)(G2Point.from_compressed_bytes)
