"""Reading a backup, in order to found a new cluster on it."""

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.executor import notes_for_new_cluster
from fides_bft.storage import whole_file
from fides_bft.storage.disk import RealFile, sync_path
from fides_bft.storage.snapshot_file import (
    Damaged,
    SnapshotFile,
    SnapshotWriter,
    Trailer,
    read_trailer,
)
from fides_bft.storage.snapshot_store import snapshot_name
from fides_bft.wire.checkpoints import Certificate, Checkpoint, block_bytes

Show = Callable[[str, int, int | None], None]
"""Hears what is being done, the bytes so far, and their total if that is known."""


def unseen(stage: str, done_bytes: int, total_bytes: int | None) -> None:
    pass


def signers_of(backup: Path, trusted: Epoch | None) -> Epoch:
    """The epoch that signed a backup. Given `trusted`, f+1 of its members must be among them."""
    with _opened(backup) as (trailer, _):
        signers = trailer.certificate.signed_by(trailer.epoch)
    if trusted and (
        trusted.cluster != trailer.epoch.cluster
        or len(trusted.indices.keys() & signers) <= trusted.committee.faults
    ):
        raise Damaged(
            f"{backup} is not signed by the members of cluster {trusted.cluster.hex()} in epoch"
            f" {trusted.number}. It says that it is from epoch {trailer.epoch.number}"
        )
    return trailer.epoch


def position_of(backup: Path) -> int:
    with _opened(backup) as (trailer, _):
        return trailer.certificate.checkpoint.position


def write_unverified(
    path: Path,
    epoch: Epoch,
    notes: Mapping[bytes, bytes],
    chunks: Iterable[bytes],
    show: Show = unseen,
) -> None:
    """A backup of a state that no members vouch for.

    Its certificate is by a cluster of one that is made up here. That guards the file against
    damage while a cluster is founded on it, and passes no `--signed-by`.
    """
    signer = crypto.Signer(os.urandom(32))
    alone = replace(
        epoch,
        charter=replace(epoch.charter, trusted="mc,rac,rng", spare_enclaves=0),
        members=(replace(epoch.members[0], key=signer.key),),
        opening=None,
    )
    with closing(RealFile(path)) as file:
        file.truncate(0)
        snapshot = SnapshotFile(file, str(path), block_bytes(epoch.charter.checkpoint_bytes))
        writer = SnapshotWriter(snapshot, notes, chunks)
        _write_all(writer, "Making a snapshot", None, show)
        checkpoint = Checkpoint(0, 0, 0, writer.size_bytes, writer.digest)
        vote = {signer.key: signer.sign(checkpoint.statement(alone))}
        snapshot.seal(Trailer(Certificate.of(checkpoint, alone, vote), alone))


def write_origin(
    backup: Path, path: Path, show: Show = unseen, stage: str = "Reading the backup"
) -> Checkpoint:
    """The snapshot that a new cluster starts from. It is the same wherever it is made."""
    with _opened(backup) as (trailer, source), closing(RealFile(path)) as file:
        show(stage, 0, None)
        notes, chunks = source.contents(trailer.certificate.checkpoint)
        position, notes = notes_for_new_cluster(notes)
        writer = SnapshotWriter(SnapshotFile(file, str(path), source.block_bytes), notes, chunks)
        _write_all(writer, stage, trailer.certificate.checkpoint.size_bytes, show)
    return Checkpoint(0, position, 0, writer.size_bytes, writer.digest)


def seal_origin(path: Path, certificate: Certificate, genesis: Epoch, data: Path) -> None:
    with closing(RealFile(path)) as file:
        snapshot = SnapshotFile(file, str(path), block_bytes(genesis.charter.checkpoint_bytes))
        snapshot.seal(Trailer(certificate, genesis))
    sealed = data / snapshot_name(certificate.checkpoint.position)
    try:
        path.rename(sealed)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with whole_file.replacing(sealed) as draft:
            shutil.copy(path, draft)
    sync_path(data)


def _write_all(writer: SnapshotWriter, stage: str, total_bytes: int | None, show: Show) -> None:
    while not writer.is_done:
        writer.advance(writer.size_bytes + limits.MIB)
        show(stage, writer.size_bytes, total_bytes)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Trailer, SnapshotFile]]:
    if not path.is_file():
        raise ConfigError(f"{path} is not a file: name one that `fides backup` made")
    with closing(RealFile(path, os.O_RDONLY)) as file:
        trailer = read_trailer(file, str(path))
        size_bytes = block_bytes(trailer.epoch.charter.checkpoint_bytes)
        yield trailer, SnapshotFile(file, str(path), size_bytes)
