"""Snapshot files, which are backups too.

    file   = header, (previous link (32), block)..., trailer, trailer's length (4)
    blocks = the stream: the replica's notes, then the application's chunks, each after its length

The trailer holds the certificate, and the certificate vouches for every block.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.base.codec import Record
from fides_bft.errors import FidesError, ProtocolError
from fides_bft.membership.epoch import Epoch
from fides_bft.storage import file_header
from fides_bft.storage.disk import File
from fides_bft.wire.checkpoints import (
    FIRST_LINK,
    Block,
    Certificate,
    Checkpoint,
    block_count,
    next_link,
)

MAGIC = b"FIDESNAP"
_LINK_BYTES = len(FIRST_LINK)
_CHUNK_LENGTH = struct.Struct(">Q")
_TRAILER_LENGTH = struct.Struct(">I")


class Trailer(Record, frozen=True):
    certificate: Certificate
    epoch: Epoch
    """Whose members signed."""


class Damaged(FidesError):
    """A snapshot is not what its certificate says."""


_TRAILER = codec.Decoder(Trailer)
_NOTES = codec.Decoder(dict[bytes, bytes])


def read_trailer(file: File, name: str) -> Trailer:
    """Its certificate is sound for the epoch that it names. The caller judges that epoch."""
    owner = file_header.read_owner(file.read(0, file_header.SIZE), MAGIC, name)
    end = file.size() - _TRAILER_LENGTH.size
    if owner is not None and end >= file_header.SIZE:
        (size,) = _TRAILER_LENGTH.unpack(file.read(end, _TRAILER_LENGTH.size))
        if size <= min(end, limits.FRAME_BYTES):
            with suppress(ProtocolError):
                trailer = codec.decode(_TRAILER, file.read(end - size, size))
                if owner == trailer.epoch.cluster and trailer.certificate.is_valid(trailer.epoch):
                    return trailer
                raise Damaged(f"{name} has a damaged certificate")
    raise Damaged(f"{name} is damaged, cut short, or not a Fides snapshot")


class SnapshotFile:
    def __init__(self, file: File, name: str, block_bytes: int) -> None:
        self.file = file
        self.name = name
        self.block_bytes = block_bytes

    def write_block(self, index: int, previous: bytes, data: bytes) -> None:
        self.file.write(self._offset(index), previous + data)
        self.file.sync()  # Block by block, since one sync of the whole would stall the log's.

    def seal(self, trailer: Trailer) -> None:
        checkpoint, encoded = trailer.certificate.checkpoint, codec.encode(trailer)
        blocks = block_count(checkpoint, self.block_bytes)
        end = file_header.SIZE + blocks * _LINK_BYTES + checkpoint.size_bytes
        self.file.truncate(end)
        self.file.write(end, encoded + _TRAILER_LENGTH.pack(len(encoded)))
        version = file_header.version_for(trailer.epoch.protocol)
        self.file.write(0, file_header.make(MAGIC, trailer.epoch.cluster, version))
        self.file.sync()

    def unchecked_block(self, checkpoint: Checkpoint, index: int) -> Block:
        size = min(self.block_bytes, checkpoint.size_bytes - index * self.block_bytes)
        content = self.file.read(self._offset(index), _LINK_BYTES + size)
        return Block(checkpoint.digest, index, content[:_LINK_BYTES], content[_LINK_BYTES:])

    def block(self, checkpoint: Checkpoint, index: int) -> Block:
        """Checked against the block after it, so checking all of them checks the whole."""
        block = self.unchecked_block(checkpoint, index)
        is_last = index == block_count(checkpoint, self.block_bytes) - 1
        link = (
            checkpoint.digest if is_last else self.file.read(self._offset(index + 1), _LINK_BYTES)
        )
        if block.link() != link:
            raise Damaged(f"{self.name} is damaged near byte {self._offset(index)}")
        return block

    def contents(self, checkpoint: Checkpoint) -> tuple[dict[bytes, bytes], Iterator[bytes]]:
        """The notes and the application's chunks, once the whole file has been checked."""
        indexes = range(block_count(checkpoint, self.block_bytes))
        for index in indexes:
            self.block(checkpoint, index)
        chunks = _cut(self.block(checkpoint, index).data for index in indexes)
        return codec.decode(_NOTES, next(chunks, b"")), chunks

    def _offset(self, index: int) -> int:
        return file_header.SIZE + index * (_LINK_BYTES + self.block_bytes)


def _cut(blocks: Iterable[bytes]) -> Iterator[bytes]:
    buffer = bytearray()
    for block in blocks:
        buffer += block
        while len(buffer) >= _CHUNK_LENGTH.size:
            end = _CHUNK_LENGTH.size + _CHUNK_LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                break
            yield bytes(buffer[_CHUNK_LENGTH.size : end])
            del buffer[:end]


class SnapshotWriter:
    """Writes a snapshot a little at a time."""

    def __init__(
        self, target: SnapshotFile, notes: Mapping[bytes, bytes], chunks: Iterable[bytes]
    ) -> None:
        self.target = target
        self.size_bytes = 0
        self.digest = FIRST_LINK
        self.is_done = False
        self._chunks = chain([codec.encode(notes)], chunks)
        self._buffer = bytearray()
        self._blocks = 0

    def advance(self, goal_bytes: float) -> None:
        """Go on until the snapshot has this size, or is done."""
        block_bytes = self.target.block_bytes
        while self.size_bytes < goal_bytes and not self.is_done:
            for chunk in self._chunks:
                self._buffer += _CHUNK_LENGTH.pack(len(chunk))
                self._buffer += chunk
                self.size_bytes += _CHUNK_LENGTH.size + len(chunk)
                break
            else:
                self.is_done = True
            while len(self._buffer) >= block_bytes or (self.is_done and self._buffer):
                data = bytes(memoryview(self._buffer)[:block_bytes])
                del self._buffer[:block_bytes]
                self.target.write_block(self._blocks, self.digest, data)
                self._blocks, self.digest = self._blocks + 1, next_link(self.digest, data)
