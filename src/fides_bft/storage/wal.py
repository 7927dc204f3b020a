"""A checksummed log of byte strings, in numbered segment files.

    segment = header, a record of where the segment before it ends, record..., zeros
    record  = marker (8), length (4), synced (4), checksum (16), data

`synced` is how much of the segment was on disk when the record was written. It tells a torn end
from damage: bad bytes that a later record vouches for had been synced, so something may rest on
them. The marker and the checksum's key derive from the replica's secret, so that no payload can
pose as a record while a reader looks for the next one.
"""

import re
import struct
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from blake3 import blake3

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.storage import file_header
from fides_bft.storage.disk import Disk, File
from fides_bft.storage.inventory import lost, with_logs_checked

MAGIC = b"FIDESLOG"
_RECORD = struct.Struct(">8sII16s")
_COVERED = struct.Struct(">QQII")
_END = struct.Struct(">Q")
_NAME = re.compile(r"log-([0-9]{10})-([0-9]{10})")
_NEW = "log.new"
_OFFSET_BITS = 32
_TAIL_BYTES = 64

# Syncing in place spares the file system a DAG store commit, which halves the cost of a small sync.
_SMALL_WRITE_BYTES = 16 * limits.KIB


@dataclass(frozen=True)
class Damage:
    """Synced bytes are missing here."""

    where: str


def segment_of(location: int) -> int:
    return location >> _OFFSET_BITS


def _segments(disk: Disk) -> list[tuple[int, int]]:
    return [(int(m[1]), int(m[2])) for name in disk.names() if (m := _NAME.fullmatch(name))]


def _name(epoch: int, segment: int) -> str:
    return f"log-{epoch:010}-{segment:010}"


def epochs_logged(disk: Disk) -> set[int]:
    return {epoch for epoch, _ in _segments(disk)}


def remove_log(disk: Disk, epoch: int) -> None:
    for number, segment in _segments(disk):
        if number == epoch:
            disk.remove(_name(epoch, segment))
            disk.sync()


class Wal:
    """Read `recover` to its end, and `roll` if there is no segment, before appending."""

    def __init__(
        self, disk: Disk, owner: bytes, secret: bytes, segment_bytes: int, epoch: int = 0
    ) -> None:
        self._disk = with_logs_checked(disk)
        self._owner = owner
        self._key = crypto.digest("log key", secret, owner, epoch)
        self._marker = crypto.digest("log marker", self._key)[:8]
        self._segment_bytes = segment_bytes
        self._epoch = epoch
        self.segments = [segment for number, segment in _segments(disk) if number == epoch]
        self._files: dict[int, File] = {}
        self._pending: list[bytes] = []
        self._end = self._written = self._synced = self._zeroed = 0
        self._tail = b""
        """The last bytes written."""

    @property
    def is_full(self) -> bool:
        return self._end >= self._segment_bytes

    def describe(self, segment: int) -> str:
        return self._disk.describe(_name(self._epoch, segment))

    def recover(self) -> Iterator[tuple[int, memoryview] | Damage]:
        """Yield each intact record with its location, and cut off a torn end."""
        end = None
        for index, segment in enumerate(self.segments):
            if index and segment != self.segments[index - 1] + 1:
                yield Damage(f"{self.describe(segment - 1)} is missing")
                end = None
            end = yield from self._recover_segment(segment, end)
        self._disk.sync()

    def append(self, data: bytes) -> int:
        """Returns the record's location. Nothing reaches the file before `write`."""
        segment, offset = self.segments[-1], self._end
        self._pending += self._framed(segment, offset, self._synced, data), data
        self._end += _RECORD.size + len(data)
        return segment << _OFFSET_BITS | offset

    def write(self) -> None:
        if not self._pending:
            return
        file = self._file(self.segments[-1])
        # Writing past the end of a file that was cut short would give it back its size.
        if file.read(self._written - len(self._tail), len(self._tail)) != self._tail:
            raise lost(self.describe(self.segments[-1]), "cut short or overwritten")
        tail = (self._pending[-2] + self._pending[-1][-_TAIL_BYTES:])[-_TAIL_BYTES:]
        if self._end > self._zeroed and self._end - self._written < _SMALL_WRITE_BYTES:
            self._zeroed = self._end + self._segment_bytes // 128
            self._pending.append(bytes(self._zeroed - self._end))
        file.write(self._written, b"".join(self._pending))
        self._pending.clear()
        self._written, self._tail = self._end, tail

    def sync(self) -> None:
        """Halts unless a restart would find the records, which a file's sync does not show."""
        self.write()
        if self._synced < self._end:
            self._file(self.segments[-1]).sync()
            name = _name(self._epoch, self.segments[-1])
            self._disk.resized(name, self._end)
            self._disk.check(name)
            self._disk.check_names()
            self._synced = self._end

    def roll(self, opening: list[bytes]) -> None:
        """Start a segment, which appears with its opening records or not at all."""
        self.sync()
        segment = self.segments[-1] + 1 if self.segments else 1
        content = file_header.make(MAGIC, self._owner)
        opening = [_END.pack(self._end), *opening]
        synced = len(content) + sum(_RECORD.size + len(data) for data in opening)
        for data in opening:
            content += self._framed(segment, len(content), synced, data) + data
        file = self._disk.open(_NEW)
        file.truncate(0)
        file.write(0, content)
        file.sync()
        file.close()
        self._disk.rename(_NEW, _name(self._epoch, segment))
        self._disk.sync()
        self.segments.append(segment)
        self._end = self._written = self._synced = self._zeroed = len(content)
        self._tail = content[-_TAIL_BYTES:]

    def read(self, location: int) -> memoryview | None:
        """The record at this location, or None if it has been damaged or dropped."""
        segment, offset = divmod(location, 1 << _OFFSET_BITS)
        if segment not in self.segments:
            return None
        self.write()
        file = self._file(segment)
        head = file.read(offset, _RECORD.size)
        size = min(_RECORD.unpack(head)[1], limits.FRAME_BYTES) if len(head) == _RECORD.size else 0
        found = self._parse(file.read(offset, _RECORD.size + size), 0, segment, offset)
        return found[0] if found else None

    def drop_oldest(self) -> None:
        segment = self.segments.pop(0)
        if segment in self._files:
            self._files.pop(segment).close()
        self._disk.remove(_name(self._epoch, segment))
        self._disk.sync()  # One by one, so that a crash leaves no gap.

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _recover_segment(
        self, segment: int, previous_end: int | None
    ) -> Generator[tuple[int, memoryview] | Damage, None, int]:
        file, name = self._file(segment), self.describe(segment)
        content = file.read(0, file.size())
        if not file_header.is_intact(content, MAGIC, self._owner, name):
            yield Damage(f"{name} has a damaged header")
        records = list(self._scan(content, segment))
        is_last = segment == self.segments[-1]
        vouched = max((synced for _, _, synced in records), default=0) if is_last else len(content)
        end = file_header.SIZE
        for offset, data, _ in records:
            if offset > end:
                if end >= vouched:
                    break
                yield Damage(f"{name} is damaged at byte {end}")
            if offset > file_header.SIZE:
                yield segment << _OFFSET_BITS | offset, data
            elif previous_end is not None and data != _END.pack(previous_end):
                yield Damage(f"{self.describe(segment - 1)} has lost its end")
            end = offset + _RECORD.size + len(data)
        if end == file_header.SIZE or (end < vouched if is_last else content[end:].strip(b"\0")):
            yield Damage(f"{name} is damaged at byte {end}")
        if is_last:
            # What we just read may be in the page cache alone, even marked clean after a failed
            # sync. Write it again before anything comes to rest on it.
            vouched = min(vouched, end)
            file.truncate(end)
            file.write(vouched, content[vouched:end])
            file.sync()
            self._end = self._written = self._synced = self._zeroed = end
            self._tail = file.read(max(0, end - _TAIL_BYTES), _TAIL_BYTES)
        self._disk.resized(_name(self._epoch, segment), min(end, len(content)))
        return end

    def _scan(self, content: bytes, segment: int) -> Iterator[tuple[int, memoryview, int]]:
        offset = file_header.SIZE
        while (offset := content.find(self._marker, offset)) >= 0:
            if found := self._parse(content, offset, segment, offset):
                yield offset, *found
                offset += _RECORD.size + len(found[0])
            else:
                offset += 1

    def _parse(
        self, content: bytes, start: int, segment: int, offset: int
    ) -> tuple[memoryview, int] | None:
        """The data and `synced` of a record at `start`, if it belongs at `offset` of `segment`."""
        end = start + _RECORD.size
        if end > len(content):
            return None
        _, size, synced, _ = _RECORD.unpack_from(content, start)
        data = memoryview(content)[end : end + size]
        intact = content[start:end] == self._framed(segment, offset, synced, data)
        return (data, synced) if intact else None

    def _framed(self, segment: int, offset: int, synced: int, data: bytes | memoryview) -> bytes:
        checksum = blake3(_COVERED.pack(segment, offset, len(data), synced), key=self._key)
        return _RECORD.pack(self._marker, len(data), synced, checksum.update(data).digest(16))

    def _file(self, segment: int) -> File:
        if segment not in self._files:
            for other in [s for s in self._files if s != self.segments[-1]]:
                self._files.pop(other).close()
            self._files[segment] = self._disk.open(_name(self._epoch, segment))
        return self._files[segment]
