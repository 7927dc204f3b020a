"""The first bytes of every data file. This layout is the same in all format versions."""

import struct

from fides_bft import crypto
from fides_bft.errors import Halt

VERSION = 1
_FIELDS = struct.Struct(">8sI32s")  # Kind of file, format version, owner. A checksum follows.
SIZE = _FIELDS.size + 16


def make(magic: bytes, owner: bytes, version: int = VERSION) -> bytes:
    fields = _FIELDS.pack(magic, version, owner)
    return fields + crypto.digest("file header", fields)[:16]


def read_owner(data: bytes, magic: bytes, name: str) -> bytes | None:
    """Whose file this is, or None if the header is damaged."""
    if len(data) < SIZE:
        return None
    _, version, owner = _FIELDS.unpack_from(data)
    if data[:SIZE] != make(magic, owner, version):
        return None
    if version != VERSION:
        raise Halt(f"{name} has format {version}, and this release reads {VERSION}: upgrade Fides")
    return bytes(owner)


def is_intact(data: bytes, magic: bytes, owner: bytes, name: str) -> bool:
    """Check a header, refusing a file that is someone else's."""
    found = read_owner(data, magic, name)
    if found not in (None, owner):
        raise Halt(f"{name} belongs to another cluster or replica: put back this one's own data")
    return found is not None
