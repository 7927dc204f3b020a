"""BLAKE3 digests and Ed25519 signatures. Only digests are signed, and each names its purpose."""

from functools import lru_cache

from blake3 import blake3
from msgspec.msgpack import encode
from nacl import bindings
from nacl.exceptions import CryptoError


def digest(purpose: str, *fields: object) -> bytes:
    """Hash fields unambiguously, so that no digest made for one purpose serves another."""
    return blake3(encode(("fides/1", purpose, fields))).digest()


class Signer:
    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self.key, self._expanded = bindings.crypto_sign_seed_keypair(secret)

    def sign(self, statement: bytes) -> bytes:
        return bindings.crypto_sign(statement, self._expanded)[: bindings.crypto_sign_BYTES]


# A replica meets its own clients' signatures twice: on admitting a request, and on executing it.
@lru_cache(maxsize=8192)
def verify(key: bytes, statement: bytes, signature: bytes) -> bool:
    if len(key) != bindings.crypto_sign_PUBLICKEYBYTES:
        return False
    try:
        return bindings.crypto_sign_open(signature + statement, key) == statement
    except CryptoError:
        return False
