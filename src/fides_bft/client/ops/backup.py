"""Taking a backup from a live cluster, trusting no single replica.

A request for a checkpoint cancels the snapshot that the replicas are writing. So a backup first
lets that one finish. All backups that waited then ask at about the same time, and the last one's
snapshot serves them all.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path

from fides_bft import limits
from fides_bft.client.connection import Connection
from fides_bft.client.links import Links
from fides_bft.client.ops.snapshot_watch import SnapshotWatch
from fides_bft.client.settings import Settings
from fides_bft.errors import FidesError
from fides_bft.storage import whole_file
from fides_bft.storage.disk import RealFile
from fides_bft.storage.snapshot_file import SnapshotFile, Trailer
from fides_bft.wire import snapshot_progress
from fides_bft.wire.checkpoints import Block, Certificate, Checkpoint, CheckpointStatus, block_bytes
from fides_bft.wire.download import Download, Downloader
from fides_bft.wire.messages import GetCheckpointStatus, ToClient
from fides_bft.wire.requests import CHECKPOINT, Kind

Show = Callable[[str, int, int | None], None]
"""Hears what is being done, the bytes so far, and their total if that is known."""


async def back_up(settings: Settings, path: Path, show: Show) -> Checkpoint:
    """Write a file that holds every call which ended before this one began.

    The file appears whole or not at all.
    """
    with whole_file.creating(path) as draft:
        checkpoint = await _Backup(settings, draft.parent, show).run()
        _partial(draft.parent, checkpoint).rename(draft)
    return checkpoint


async def _request_checkpoint(settings: Settings) -> int:
    connection = Connection(settings)
    try:
        return int(await connection.call(Kind.ADMIN, CHECKPOINT))
    finally:
        await connection.close()


class _Backup:
    def __init__(self, settings: Settings, folder: Path, show: Show) -> None:
        self._settings = settings
        self._folder = folder
        self._show = show
        self._position: int | None = None
        """The earliest commit that will do, once we have asked."""
        self._answered: set[bytes] = set()
        """Those that have told us what they hold, or could not be reached."""
        self._offers: dict[bytes, CheckpointStatus] = {}
        """They outlast their links, so that a brief break does not cost us the blocks so far."""
        self._files: dict[Checkpoint, SnapshotFile] = {}
        # A replica of any version answers each of a client's requests.
        self._downloader = Downloader(self._begin, self._discard, lambda _: True)
        self._watch = SnapshotWatch()
        self._woken = asyncio.Event()
        self._poll_s = 0.0
        self._shown: tuple[str, int] | None = None
        self._advanced_s = time.monotonic()

    async def run(self) -> Checkpoint:
        """Leaves the sealed snapshot in the folder."""
        self._links = Links(self._settings, self._receive, self._down)
        try:
            await self._wait_for_turn()
            self._position = await _request_checkpoint(self._settings)
            whole = await self._collect(self._position)
            signers = self._links.chain.certificate(whole.checkpoint.epoch).epoch
            self._files[whole.checkpoint].seal(Trailer(whole.certificate, signers))
            return whole.checkpoint
        finally:
            for target in self._files.values():
                target.file.close()
            await self._links.close()

    @property
    def _faults(self) -> int:
        return self._links.chain.latest.committee.faults

    async def _wait_for_turn(self) -> None:
        heard_by_s = time.monotonic() + limits.READINESS_S
        while self._watch.is_finishing_another(self._faults) or (
            time.monotonic() < heard_by_s
            and not self._answered >= self._links.chain.latest.indices.keys()
        ):
            self._report("Waiting for an earlier snapshot", self._watch.written_bytes(self._faults))
            await self._pause()

    async def _collect(self, position: int) -> Download:
        self._advanced_s = linked_s = time.monotonic()
        asked, idle_s, patience_s = position, math.inf, limits.BACKUP_ASK_AGAIN_S
        while not (whole := self._downloader.take()):
            now_s = time.monotonic()
            for request in self._downloader.poll(self._offers, now_s):
                self._links.send(*request)
            if self._links.open:
                linked_s = now_s
            elif now_s - linked_s > (timeout_s := self._settings.timeout_s):
                raise FidesError(f"no replica has answered for {timeout_s:g} s: see `fides status`")
            if self._offers and (downloads := self._downloader.downloads.values()):
                nearest = min(downloads, key=lambda download: download.missing_bytes)
                total = nearest.checkpoint.size_bytes
                self._report("Downloading", total - nearest.missing_bytes, total)
            else:
                self._report("Making a snapshot", self._watch.written_bytes(self._faults))
            # Replicas that restart forget the request, and the snapshot that they were writing.
            is_idle = not self._offers and self._watch.is_idle_past(asked, self._faults)
            idle_s = min(idle_s, now_s) if is_idle else math.inf
            if now_s - idle_s > patience_s:
                self._check_not_failed(position)
                asked = await _request_checkpoint(self._settings)
                idle_s, patience_s = math.inf, 2 * patience_s
            await self._pause()
        self._show("Downloading", whole.checkpoint.size_bytes, whole.checkpoint.size_bytes)
        return whole

    def _check_not_failed(self, position: int) -> None:
        if failure := self._watch.failure(position, self._faults, self._links.open):
            raise FidesError(
                f"the application's snapshot failed with {failure}: see the replicas' logs"
            )

    def _report(self, stage: str, done_bytes: int, total_bytes: int | None = None) -> None:
        self._show(stage, done_bytes, total_bytes)
        before, self._shown = self._shown, (stage, done_bytes)
        if done_bytes and self._shown != before:
            self._advanced_s = time.monotonic()
        elif time.monotonic() - self._advanced_s > limits.BACKUP_PATIENCE_S:
            raise FidesError(
                f"no signed snapshot came for {limits.BACKUP_PATIENCE_S:g} s:"
                " see `fides status` and the replicas' logs"
            )

    async def _pause(self) -> None:
        if (now_s := time.monotonic()) >= self._poll_s:
            self._poll_s = now_s + limits.BACKUP_POLL_S
            for link in self._links.open.values():
                link.send(snapshot_progress.ASK)
                link.send(GetCheckpointStatus())
        self._woken.clear()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._woken.wait(), limits.BACKUP_POLL_S)

    def _begin(self, checkpoint: Checkpoint) -> SnapshotFile:
        path = _partial(self._folder, checkpoint)
        size_bytes = block_bytes(self._settings.cluster.epoch.charter.checkpoint_bytes)
        target = self._files[checkpoint] = SnapshotFile(RealFile(path), str(path), size_bytes)
        return target

    def _discard(self, checkpoint: Checkpoint) -> None:
        self._files.pop(checkpoint).file.close()
        _partial(self._folder, checkpoint).unlink()

    def _down(self, replica: bytes, reason: str) -> None:
        self._answered.add(replica)
        self._watch.forget(replica)

    def _receive(self, replica: bytes, message: ToClient) -> None:
        if isinstance(message, Block):
            if progress := snapshot_progress.progress_in(message):
                self._watch.receive(replica, progress)
            else:
                self._downloader.receive(replica, message, time.monotonic())
                self._woken.set()
        elif isinstance(message, CheckpointStatus) and message != self._offers.get(replica):
            self._answered.add(replica)
            self._offers.pop(replica, None)
            if self._will_do(message.certificate):
                self._offers[replica] = message
                self._woken.set()

    def _will_do(self, offer: Certificate | None) -> bool:
        chain = self._links.chain
        return bool(
            offer
            and self._position is not None
            and offer.checkpoint.position >= self._position
            and chain.spans(offer.checkpoint.epoch, offer.checkpoint.position)
            and (epoch := chain.get(offer.checkpoint.epoch))
            and offer.is_valid(epoch)
        )


def _partial(folder: Path, checkpoint: Checkpoint) -> Path:
    return folder / f"partial-{checkpoint.position}"
