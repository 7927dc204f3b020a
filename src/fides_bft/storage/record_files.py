"""Small files that each hold one record, and appear whole or not at all.

file = header, record, checksum (32)
"""

from contextlib import suppress
from typing import TypeVar

from fides_bft import limits
from fides_bft.base import codec, crypto
from fides_bft.errors import ProtocolError
from fides_bft.storage import file_header
from fides_bft.storage.disk import Disk

T = TypeVar("T")

MAGIC = b"FIDESLIP"
_NEW = "slip.new"


class RecordFiles:
    def __init__(self, disk: Disk, owner: bytes) -> None:
        self._disk = disk
        self._owner = owner
        self.damage: list[str] = []

    def write(self, records: dict[str, object], version: int = file_header.FIRST_VERSION) -> None:
        for name, record in records.items():
            data = codec.encode(record)
            file = self._disk.open(_NEW)
            file.truncate(0)
            head = file_header.make(MAGIC, self._owner, version)
            file.write(0, head + data + crypto.digest("slip", data))
            file.sync()
            file.close()
            self._disk.rename(_NEW, name)
        self._disk.sync()

    def read(self, prefix: str, decoder: "codec.Decoder[T]") -> list[T]:
        records = []
        for name in self._disk.names():
            if not name.startswith(prefix):
                continue
            file, shown = self._disk.open(name), self._disk.describe(name)
            content = file.read(0, min(file.size(), limits.FRAME_BYTES))
            file.close()
            data, checksum = content[file_header.SIZE : -32], content[-32:]
            is_ours = file_header.is_intact(content, MAGIC, self._owner, shown)
            with suppress(ProtocolError):  # It may hold another file's record.
                if is_ours and checksum == crypto.digest("slip", data):
                    records.append(codec.decode(decoder, data))
                    continue
            self.damage.append(f"{shown} is damaged")
        self._disk.sync()  # A name that we saw may be in the page cache alone.
        return records
