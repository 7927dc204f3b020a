"""Folders that a release left behind. The keys in them belong to no real cluster."""

import io
import re
import tarfile

from tests.real.support import reserve_ports
from tests.released.golden import HERE

SET_UPS = HERE / "set-ups-1.tar.xz"


def pack(folder, archive):
    """It never replaces an archive."""

    def without_chatter(entry):
        return None if re.search(r"/(replica-\d\.log|LOG.*)$", entry.name) else entry

    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:xz") as file:
        for part in sorted(folder.iterdir()):
            file.add(part, part.name, filter=without_chatter)
    with archive.open("xb") as out:
        out.write(packed.getvalue())


def unpack(archive, folder, name):
    with tarfile.open(archive) as file:
        file.extractall(folder, filter="data")
    move_to_free_ports(folder / name)
    return folder / name


def move_to_free_ports(folder):
    port = reserve_ports()
    for path in folder.rglob("cluster.toml"):
        ports = iter(range(port, port + 9))
        path.write_text(
            re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda _, p=ports: str(next(p)), path.read_text())
        )
