"""The first bytes of every data file. This layout is the same in all format versions."""

import struct

from fides_bft.base import crypto, versions
from fides_bft.errors import Halt

FIRST_VERSION = 1
VERSION = 2
"""The same layout, for a file that holds an epoch of protocol version 2 or later. So release 0.1.0
refuses it by name, where it would find it damaged.
"""
_FIELDS = struct.Struct(">8sI32s")  # Kind of file, format version, owner. A checksum follows.
SIZE = _FIELDS.size + 16


def make(magic: bytes, owner: bytes, version: int = FIRST_VERSION) -> bytes:
    fields = _FIELDS.pack(magic, version, owner)
    return fields + crypto.digest("file header", fields)[:16]


def version_for(protocol: int) -> int:
    return FIRST_VERSION if protocol == versions.FIRST else VERSION


def read_owner(data: bytes, magic: bytes, name: str) -> bytes | None:
    """Whose file this is, or None if the header is damaged."""
    if len(data) < SIZE:
        return None
    _, version, owner = _FIELDS.unpack_from(data)
    if data[:SIZE] != make(magic, owner, version):
        return None
    if version not in (FIRST_VERSION, VERSION):
        raise Halt(
            f"{name} has format {version}, and this release reads up to {VERSION}: upgrade Fides"
        )
    return bytes(owner)


def is_intact(data: bytes, magic: bytes, owner: bytes, name: str) -> bool:
    """Check a header, refusing a file that is someone else's."""
    found = read_owner(data, magic, name)
    if found not in (None, owner):
        raise Halt(f"{name} belongs to another cluster or replica: put back this one's own data")
    return found is not None
