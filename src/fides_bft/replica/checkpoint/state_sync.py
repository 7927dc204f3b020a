"""State transfer, for a replica that needs vertices which its peers no longer keep.

A peer *offers* its snapshot if that is ahead of us and its log is of no use to us: it says so by
its floor, or has shown it by its answers. We take the snapshot from such peers and the log from the
others. So a peer that lies about its floor changes only what is asked of itself.
"""

import math
from collections.abc import Callable, Collection, Mapping

from fides_bft import limits
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.storage.snapshot_file import SnapshotFile
from fides_bft.storage.snapshot_store import SnapshotStore, StoredSnapshot
from fides_bft.wire.checkpoints import Block, Certificate, Checkpoint, CheckpointStatus
from fides_bft.wire.download import Downloader, holders, holds


class StateSync:
    def __init__(
        self,
        ports: Ports,
        epoch_store: EpochStore,
        snapshot_store: SnapshotStore,
        heard: Mapping[bytes, CheckpointStatus],
        serves_pages: Callable[[bytes], bool],
    ) -> None:
        self._ports = ports
        self._epoch_store = epoch_store
        self._snapshot_store = snapshot_store
        self._heard = heard
        self._downloader = Downloader(self._begin, self._discard, serves_pages)
        self._files: dict[Checkpoint, StoredSnapshot] = {}
        self._offered: dict[bytes, tuple[int, float]] = {}
        """For each peer: the first offer that we have yet to pass, and when its grace ends."""
        self._grace_ends_s = math.inf
        self.is_under_way = False
        self.spared: Collection[bytes] = ()
        """The peers not to fetch the log from."""

    @property
    def deadline_s(self) -> float:
        return min(self._downloader.deadline_s, self._grace_ends_s)

    def receive(self, peer: bytes, block: Block, now_s: float) -> None:
        self._downloader.receive(peer, block, now_s)

    def take(self, progress: Progress) -> tuple[StoredSnapshot, Certificate] | None:
        """A snapshot that has arrived whole, unless the log got there first."""
        self._downloader.drop_up_to(progress.position)
        if whole := self._downloader.take():
            return self._files.pop(whole.checkpoint), whole.certificate
        return None

    def poll(self, progress: Progress, fruitless: Collection[bytes], now_s: float) -> None:
        """Given how far we have got, and the peers whose logs have yielded nothing, go on."""
        self._downloader.drop_up_to(progress.position)
        offers = self._offers(progress, fruitless)
        if not (offers or self._offered):
            return
        is_certain = len(offers) > max(
            epoch.committee.faults
            for epoch in (self._epoch_store.trusted_epoch, self._epoch_store.latest)
        )
        self.spared = self._epoch_store.peers.keys() if is_certain else offers.keys()
        self._offered = {
            peer: first
            if (first := self._offered.get(peer)) and first[0] > progress.position
            else (offer.checkpoint.position, now_s + limits.TRANSFER_GRACE_S)
            for peer, offer in offers.items()
        }
        ends_s = min((ends_s for _, ends_s in self._offered.values()), default=math.inf)
        self.is_under_way = is_certain or now_s >= ends_s
        self._grace_ends_s = math.inf if self.is_under_way else ends_s
        taken_up = {peer: self._heard[peer] for peer in offers if self.is_under_way}
        for request in self._downloader.poll(taken_up, now_s):
            self._ports.outbox.send(*request)

    def _offers(self, progress: Progress, fruitless: Collection[bytes]) -> dict[bytes, Certificate]:
        charter = self._ports.trusted_epoch.charter
        floor = progress.epoch, max(0, progress.cursor.anchor - charter.horizon_rounds)
        if charter.origin and not progress.position:
            floor = 0, -1  # A restored cluster's log does not start from an empty state.
        return {
            peer: offer
            for peer, held in self._heard.items()
            if (held.floor > floor or peer in fruitless)
            and (offer := held.certificate)
            and offer.checkpoint.position > progress.position
            and holds(held, offer.checkpoint)
            and self._is_credible(offer, progress)
        }

    def _is_credible(self, offer: Certificate, progress: Progress) -> bool:
        """We do not rely on epochs before the trusted one: f+1 of their members may now be hostile.
        Their snapshots count only where f+1 of the trusted or the latest members back them.
        """
        epoch_store, checkpoint = self._epoch_store, offer.checkpoint
        if checkpoint.epoch < progress.epoch or not epoch_store.chain.spans(
            checkpoint.epoch, checkpoint.position
        ):
            return False
        if checkpoint.epoch >= epoch_store.trusted_epoch.number:
            return True
        vouching = set(offer.signed_by(epoch_store.chain.certificate(checkpoint.epoch).epoch))
        vouching.update(holders(checkpoint, self._heard))
        return any(
            len(vouching & epoch.indices.keys()) > epoch.committee.faults
            for epoch in (epoch_store.trusted_epoch, epoch_store.latest)
        )

    def _begin(self, checkpoint: Checkpoint) -> SnapshotFile:
        stored = self._files[checkpoint] = self._snapshot_store.incoming(checkpoint)
        self._ports.logger.info("taking the snapshot of commit %d", checkpoint.position)
        return stored.snapshot

    def _discard(self, checkpoint: Checkpoint) -> None:
        self._snapshot_store.discard(self._files.pop(checkpoint))
