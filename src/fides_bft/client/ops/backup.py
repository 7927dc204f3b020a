"""Taking a backup from a live cluster, trusting no single replica."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from fides_bft import limits
from fides_bft.client.connection import Connection
from fides_bft.client.links import Links
from fides_bft.client.settings import Settings
from fides_bft.errors import ConfigError, FidesError
from fides_bft.storage.disk import RealFile, sync_path
from fides_bft.storage.snapshot_file import SnapshotFile, Trailer
from fides_bft.wire.checkpoints import Block, Certificate, Checkpoint, CheckpointStatus, block_bytes
from fides_bft.wire.download import Download, Downloader
from fides_bft.wire.messages import GetCheckpointStatus, ToClient
from fides_bft.wire.requests import CHECKPOINT, Kind


async def back_up(settings: Settings, path: Path, show: Callable[[int, int], None]) -> Checkpoint:
    """Write a file that holds every call which ended before this one began.

    `show` hears the bytes done and the total. The file appears whole or not at all.
    """
    if path.exists() or not path.parent.is_dir():
        raise ConfigError(f"{path} exists already, or its folder does not: choose another name")
    position = await _request_checkpoint(settings)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".fides-backup-") as folder:
        checkpoint = await _Collector(settings, position, Path(folder), show).run()
        _draft(Path(folder), checkpoint).rename(path)
    sync_path(path.parent)
    return checkpoint


async def _request_checkpoint(settings: Settings) -> int:
    connection = Connection(settings)
    try:
        return int(await connection.call(Kind.ADMIN, CHECKPOINT))
    finally:
        await connection.close()


class _Collector:
    def __init__(
        self, settings: Settings, position: int, folder: Path, show: Callable[[int, int], None]
    ) -> None:
        self._settings = settings
        self._position = position
        self._folder = folder
        self._show = show
        self._offers: dict[bytes, CheckpointStatus] = {}
        """They outlast their links, so that a brief break does not cost us the blocks so far."""
        self._files: dict[Checkpoint, SnapshotFile] = {}
        # A replica of any version answers each of a client's requests.
        self._downloader = Downloader(self._begin, self._discard, lambda _: True)
        self._woken = asyncio.Event()

    async def run(self) -> Checkpoint:
        """Leaves the sealed snapshot in the folder."""
        self._links = Links(self._settings, self._receive, lambda *_: None)
        try:
            whole = await self._collect()
            signers = self._links.chain.epoch_certificate(whole.checkpoint.epoch).epoch
            self._files[whole.checkpoint].seal(Trailer(whole.certificate, signers))
            return whole.checkpoint
        finally:
            for target in self._files.values():
                target.file.close()
            await self._links.close()

    async def _collect(self) -> Download:
        linked_s = time.monotonic()
        give_up_s, poll_s = linked_s + limits.BACKUP_PATIENCE_S, 0.0
        shown = None
        while not (whole := self._downloader.take()):
            now_s = time.monotonic()
            for request in self._downloader.poll(self._offers, now_s):
                self._links.send(*request)
            if downloads := self._downloader.downloads.values():
                nearest = min(downloads, key=lambda download: download.missing_bytes)
                total = nearest.checkpoint.size_bytes
                before, shown = shown, (total - nearest.missing_bytes, total)
                self._show(*shown)
                if shown[0] and shown != before:
                    give_up_s = now_s + limits.BACKUP_PATIENCE_S
            if self._links.open:
                linked_s = now_s
            elif now_s - linked_s > (timeout_s := self._settings.timeout_s):
                raise FidesError(f"no replica has answered for {timeout_s:g} s: see `fides status`")
            if now_s > give_up_s:
                raise FidesError(
                    f"no signed snapshot came for {limits.BACKUP_PATIENCE_S:g} s:"
                    " see `fides status` and the replicas' logs"
                )
            if now_s >= poll_s:
                poll_s = now_s + limits.BACKUP_POLL_S
                for link in self._links.open.values():
                    link.send(GetCheckpointStatus())
            self._woken.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), limits.BACKUP_POLL_S)
        self._show(whole.checkpoint.size_bytes, whole.checkpoint.size_bytes)
        return whole

    def _begin(self, checkpoint: Checkpoint) -> SnapshotFile:
        path = _draft(self._folder, checkpoint)
        size_bytes = block_bytes(self._settings.cluster.epoch.charter.checkpoint_bytes)
        target = self._files[checkpoint] = SnapshotFile(RealFile(path), str(path), size_bytes)
        return target

    def _discard(self, checkpoint: Checkpoint) -> None:
        self._files.pop(checkpoint).file.close()
        _draft(self._folder, checkpoint).unlink()

    def _receive(self, replica: bytes, message: ToClient) -> None:
        if isinstance(message, Block):
            self._downloader.receive(replica, message, time.monotonic())
            self._woken.set()
        elif isinstance(message, CheckpointStatus) and message != self._offers.get(replica):
            self._offers.pop(replica, None)
            if self._will_do(message.certificate):
                self._offers[replica] = message
                self._woken.set()

    def _will_do(self, offer: Certificate | None) -> bool:
        chain = self._links.chain
        return bool(
            offer
            and offer.checkpoint.position >= self._position
            and chain.spans(offer.checkpoint.epoch, offer.checkpoint.position)
            and (epoch := chain.get(offer.checkpoint.epoch))
            and offer.is_valid(epoch)
        )


def _draft(folder: Path, checkpoint: Checkpoint) -> Path:
    return folder / f"draft-{checkpoint.position}"
