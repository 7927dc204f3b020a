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
from fides_bft.errors import ConfigError, FidesError, ProtocolError
from fides_bft.net.messages import GetHoldings, ToClient
from fides_bft.replica.checkpoints import Block, Checkpoint, Holdings, block_bytes
from fides_bft.replica.download import Download
from fides_bft.replica.requests import CHECKPOINT, Kind
from fides_bft.storage.disk import RealFile, sync_path
from fides_bft.storage.snapshots import SnapshotFile, Trailer


async def back_up(settings: Settings, path: Path, show: Callable[[int, int], None]) -> Checkpoint:
    """Write a file that holds every call which ended before this one began.

    `show` hears the bytes done and the total. The file appears whole or not at all.
    """
    if path.exists() or not path.parent.is_dir():
        raise ConfigError(f"{path} exists already, or its folder does not: choose another name")
    position = await _request_checkpoint(settings)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".fides-backup-") as folder:
        draft = Path(folder) / "draft"
        with contextlib.closing(RealFile(draft)) as file:
            size_bytes = block_bytes(settings.cluster.epoch.charter.checkpoint_bytes)
            target = SnapshotFile(file, str(path), size_bytes)
            trailer = await _Collector(settings, position, target, show).run()
            target.seal(trailer)
        draft.rename(path)
    sync_path(path.parent)
    return trailer.certificate.checkpoint


async def _request_checkpoint(settings: Settings) -> int:
    connection = Connection(settings)
    try:
        return int(await connection.call(Kind.ADMIN, CHECKPOINT))
    finally:
        await connection.close()


class _Collector:
    def __init__(
        self,
        settings: Settings,
        position: int,
        target: SnapshotFile,
        show: Callable[[int, int], None],
    ) -> None:
        self._settings = settings
        self._position = position
        self._target = target
        self._show = show
        self._heard: dict[bytes, Holdings] = {}
        self._download: Download | None = None
        self._accepted: list[Block] = []
        self._woken = asyncio.Event()

    async def run(self) -> Trailer:
        self._links = Links(self._settings, self._receive, self._down)
        try:
            certificate = (await self._collect()).certificate
            return Trailer(
                certificate, self._links.chain.handover(certificate.checkpoint.epoch).epoch
            )
        finally:
            await self._links.close()

    async def _collect(self) -> Download:
        linked_s = time.monotonic()
        give_up_s, poll_s = linked_s + limits.BACKUP_PATIENCE_S, 0.0
        while True:
            now_s = time.monotonic()
            while self._accepted:
                block = self._accepted.pop(0)
                self._target.write_block(block.index, block.previous, block.data)
                give_up_s = now_s + limits.BACKUP_PATIENCE_S
            if download := self._download:
                total = download.checkpoint.size_bytes
                self._show(max(0, total - (download.index + 1) * self._target.block_bytes), total)
                if download.is_complete:
                    return download
                if request := download.poll(self._heard, now_s):
                    self._links.send(*request)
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
                    link.send(GetHoldings())
            self._woken.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), limits.BACKUP_POLL_S)

    def _down(self, replica: bytes, reason: str) -> None:
        self._heard.pop(replica, None)

    def _receive(self, replica: bytes, message: ToClient) -> None:
        download, now_s = self._download, time.monotonic()
        if isinstance(message, Holdings):
            self._heard[replica] = message
            offer = message.certificate
            least = download.checkpoint.position if download else self._position
            if (
                offer
                and offer.checkpoint.position >= least
                and (download is None or download.should_yield_to(offer, self._heard, now_s))
                and self._links.chain.spans(offer.checkpoint.epoch, offer.checkpoint.position)
                and (epoch := self._links.chain.get(offer.checkpoint.epoch))
                and offer.is_valid(epoch)
            ):
                self._download = Download(offer, self._target.block_bytes, now_s)
        elif isinstance(message, Block) and download and download.wants(message):
            if not download.accept(message, now_s):
                raise ProtocolError("a block is not part of the certified snapshot")
            self._accepted.append(message)
            self._woken.set()
