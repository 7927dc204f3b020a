"""Checking a replica's folder before it starts. Any part of it may be a link, or a mount."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from fides_bft.cluster.config import ReplicaFolder
from fides_bft.errors import ConfigError
from fides_bft.storage.disk import sync_path
from fides_bft.storage.folders import dangling


def prepare(folder: ReplicaFolder) -> None:
    data, enclave = folder.path / "data", folder.path / "enclave"
    sealed, charter = enclave / "sealed", folder.cluster.epoch.charter
    has_own = charter.trusted != "none" and not folder.settings.enclave
    if problem := next(dangling(data, enclave) if has_own else dangling(data), None):
        raise ConfigError(f"{problem}: mount or put back what it leads to, or remove the link")
    if has_own and charter.restart == "sealed" and not sealed.exists():
        raise ConfigError(
            f"{sealed} is missing: put back this replica's own, or see `fides join --help`"
        )
    data.mkdir(exist_ok=True)
    sync_path(folder.path)
    for part in (data, data / "store"):
        if part.is_dir() and not (part == data and data.samefile(folder.path)):
            _reserve(part)


def _reserve(part: Path) -> None:
    """Until the process ends. Links can lead two replicas, or two parts of one, to one folder."""
    with suppress(OSError):  # Not every file system has locks.
        try:
            fcntl.flock(os.open(part, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(
                f"{part} leads to {part.resolve()}, which is in use: give it a folder of its own"
            ) from None
