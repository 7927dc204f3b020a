"""MessagePack, for everything that is sent or stored, and the checked types of its fields."""

import re
from functools import lru_cache
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from fides_bft.errors import ProtocolError
from fides_bft.limits import enclave as limits

T = TypeVar("T")

Count = Annotated[int, Meta(ge=0, le=2**62)]
Index = Annotated[int, Meta(ge=0, lt=limits.MEMBERS)]
"""A member's place in the list. Masks are shifted by it, so it must be small."""
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
PublicKey = Digest
Signature = Annotated[bytes, Meta(min_length=64, max_length=64)]
Nonce = Annotated[bytes, Meta(min_length=16, max_length=16)]
Mask = Annotated[bytes, Meta(max_length=limits.MEMBERS // 8)]
Reason = Annotated[str, Meta(max_length=limits.REASON_CHARS)]


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False, forbid_unknown_fields=True):
    """An immutable value, encoded as an array.

    Digests and signatures cover that encoding, so a later format adds types and leaves these be.
    Extra fields are refused, since skipping a deeply nested one succeeds or fails by stack depth.
    """


class Message(Record, frozen=True):
    """A record that travels among others. Each names its `tag`, which is part of the format."""


class Fields(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Hashed by name and without defaults, so a field added later leaves old digests be."""


encode = msgspec.msgpack.Encoder().encode
Decoder = msgspec.msgpack.Decoder


def decode(decoder: "Decoder[T]", data: bytes | memoryview) -> T:
    """Decode bytes that someone else made."""
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ProtocolError(f"malformed message: {error}") from None


def pack_mask(mask: int) -> bytes:
    return mask.to_bytes((mask.bit_length() + 7) // 8, "little")


def unpack_mask(data: bytes) -> int:
    return int.from_bytes(data, "little")


@lru_cache(maxsize=4096)
def bits(mask: int) -> tuple[int, ...]:
    """The members in a mask, lowest first."""
    return tuple(index for index in range(mask.bit_length()) if mask >> index & 1)


# Controls, line breaks, invisible marks and surrogates. Not `str.isprintable`, which differs
# between versions of Python: a refusal's text is part of the digest that replicas compare.
_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\xa0\xad\u061c\u180e\u2000-\u200f\u2028-\u202f\u205f-\u206f\ud800-\udfff"
    r"\ufeff\ufff9-\ufffb\U000e0000-\U000e007f]"
)


def printable(text: str) -> str:
    """Someone else's text as one line that cannot steer a terminal or forge a log entry."""
    shown = _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text[: limits.REASON_CHARS])
    return shown[: limits.REASON_CHARS]
