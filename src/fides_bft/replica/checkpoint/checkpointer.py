"""Makes snapshots beside the commits, gathers votes for them, and then prunes the log."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fides_bft import limits
from fides_bft.application import DurableStateMachine
from fides_bft.base import crypto
from fides_bft.errors import Halt, ProtocolError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.checkpoint.readers import Readers
from fides_bft.replica.checkpoint.reclaim import Reclaim
from fides_bft.replica.execution import divergence
from fides_bft.replica.execution.app_host import AppHost
from fides_bft.replica.execution.local_faults import describe, is_local
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.ports import Ports
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.snapshot_file import Damaged, SnapshotWriter
from fides_bft.storage.snapshot_store import SnapshotStore, StoredSnapshot
from fides_bft.wire import checkpoints, snapshot_progress, version1
from fides_bft.wire.checkpoints import (
    Block,
    Certificate,
    Checkpoint,
    CheckpointStatus,
    GetBlock,
    Vote,
)


@dataclass(frozen=True)
class _Writing:
    stored: StoredSnapshot
    writer: SnapshotWriter
    progress: Progress


class _AppFailed(Exception):
    pass


def _as_bytes(chunks: Iterable[bytes] | BaseException) -> Iterator[bytes]:
    if isinstance(chunks, BaseException):
        raise chunks
    for chunk in chunks:
        yield chunk if type(chunk) is bytes else bytes(memoryview(chunk))


class Checkpointer:
    def __init__(
        self,
        ports: Ports,
        epoch_store: EpochStore,
        app_host: AppHost,
        dag_stores: DagStores,
        snapshot_store: SnapshotStore,
    ) -> None:
        self._ports = ports
        self._charter = ports.trusted_epoch.charter
        self._epoch_store = epoch_store
        self._app_host = app_host
        self._dag_stores = dag_stores
        self._snapshot_store = snapshot_store
        self.heard: dict[bytes, CheckpointStatus] = {}
        self._writing: _Writing | None = None
        self._drafts: dict[Checkpoint, StoredSnapshot] = {}
        self._votes: dict[Checkpoint, Vote] = {}
        self._news = False
        self._failure = 0, ""
        """The last commit whose snapshot the application failed to make, and why."""
        self._readers = Readers()
        self._spared_bytes = 0
        """The log's volume when the snapshot that is being spared would have gone."""
        self._now_s = 0.0
        self._reclaim = Reclaim(self._charter.horizon_rounds, app_host.progress)
        self.deadline_s = math.inf

    @property
    def reclaim_due_ms(self) -> int | None:
        """The agreed time from which commits are needed to give back disk space, if any are."""
        if not self._wants_to_reclaim():
            return None
        return self._reclaim.due_ms(self._app_host.progress, self._certified_bytes())

    def checkpoint_status(self) -> CheckpointStatus:
        held = [c for c in self._held() if self._epoch_store.chain.get(c.epoch)]
        if len(held) > 2 * limits.SNAPSHOTS:  # With a spared one, the older draft has no place.
            del held[-2]
        self._votes = {c: self._votes.get(c) or self._vote(c) for c in held}
        newest = (
            self._snapshot_store.certified[-1].certificate
            if self._snapshot_store.certified
            else None
        )
        floor = self._dag_stores.floor(self._app_host.progress.epoch)
        return CheckpointStatus(floor, tuple(self._votes.values()), newest)

    def receive(self, peer: bytes, status: CheckpointStatus) -> None:
        if status == self.heard.get(peer):
            return
        certificate = status.certificate
        named = [vote.checkpoint for vote in status.votes]
        named += [certificate.checkpoint] if certificate else []
        if not all(self._epoch_store.chain.get(checkpoint.epoch) for checkpoint in named):
            return  # It says so again, by when we may know those epochs.
        if not all(
            crypto.verify(peer, self._statement(vote.checkpoint), vote.signature)
            for vote in status.votes
        ) or (certificate and not certificate.is_valid(self.epoch_of(certificate.checkpoint))):
            raise ProtocolError("a checkpoint's signatures are wrong")
        self.heard[peer], self._news = status, True

    def epoch_of(self, checkpoint: Checkpoint) -> Epoch:
        if (epoch := self._epoch_store.chain.get(checkpoint.epoch)) is None:
            raise RuntimeError("a checkpoint of an unknown epoch was taken in")
        return epoch

    def serve(self, wanted: GetBlock) -> Block | None:
        if wanted == snapshot_progress.ASK:
            return self._progress().as_block()
        stores = [
            *self._drafts.items(),
            *((c.checkpoint, c) for c in self._snapshot_store.certified),
        ]
        for checkpoint, stored in stores:
            blocks = checkpoints.block_count(checkpoint, stored.snapshot.block_bytes)
            if checkpoint.digest == wanted.snapshot and wanted.index < blocks:
                self._readers.served(checkpoint.position, self._now_s)
                try:
                    return stored.snapshot.block(checkpoint, wanted.index)
                except Damaged as error:
                    self._drafts.pop(checkpoint, None)
                    self._snapshot_store.discard_damaged(stored, error)
        return None

    def committed(self, before: Progress, requested: bool) -> None:
        """Call after each commit. `requested` says that an administrator asked for a checkpoint."""
        progress = self._app_host.progress
        if self._writing and not requested:
            # The spacing is twice its size or more, so at this pace it ends before the next.
            self._advance((progress.volume_bytes - self._writing.progress.volume_bytes) * 5 // 8)
        held = self._held()
        size_bytes = held[-1].size_bytes if held else 0
        due = checkpoints.is_due(
            self._charter, before.volume_bytes, progress.volume_bytes, size_bytes
        )
        if due:
            self._reclaim.renew()
        self._reclaim.committed(progress, self._app_host.written)
        if progress.time_ms // 1000 > before.time_ms // 1000:  # Periods are of whole seconds.
            is_wanted = self._wants_to_reclaim()
            due |= self._reclaim.take(before, progress, self._certified_bytes(), is_wanted)
        if requested or (due and not self._writing):
            self._abandon()
            self._begin(progress)

    def poll(self, now_s: float, idle: bool) -> None:
        self._now_s = now_s
        if len(self._snapshot_store.certified) > limits.SNAPSHOTS and self._spared() is None:
            self._snapshot_store.trim()
            self._prune()
        if self._writing and (idle or self.deadline_s == math.inf or now_s >= self.deadline_s):
            self._advance(self._writing.writer.size_bytes + limits.SNAPSHOT_SLICE_BYTES)
            self.deadline_s = now_s if idle else now_s + limits.SNAPSHOT_PAUSE_S
        if not self._writing:
            self.deadline_s = math.inf
        for former in self.heard.keys() - self._epoch_store.peers.keys():
            del self.heard[former]
        if self._news:
            self._news = False
            for checkpoint in reversed(self._drafts):
                if certificate := self._tally(checkpoint):
                    self._certify(certificate)
                    break

    def start_afresh(self) -> None:
        """Drop everything that was under way, before the application is replaced or closed."""
        self._abandon()
        while self._drafts:
            self._snapshot_store.discard(self._drafts.popitem()[1])

    def stop(self) -> None:
        """Let go of the application's view, without touching the disk."""
        self._writing = None

    def _held(self) -> list[Checkpoint]:
        return [*(held.checkpoint for held in self._snapshot_store.certified), *self._drafts]

    def _progress(self) -> snapshot_progress.SnapshotProgress:
        writing = self._writing
        under_way = (writing.progress.position, writing.writer.size_bytes) if writing else (0, 0)
        executed = self._app_host.progress.position
        return snapshot_progress.SnapshotProgress(executed, *under_way, *self._failure)

    def _spared(self, *coming: int) -> int | None:
        held = [each.checkpoint.position for each in self._snapshot_store.certified]
        return self._readers.spared([*held, *coming], self._now_s)

    def _certified_bytes(self) -> int:
        certified = self._snapshot_store.certified
        return certified[-1].checkpoint.size_bytes if certified else 0

    def _wants_to_reclaim(self) -> bool:
        """Not in version 1, where the others may not join in."""
        if self._writing or version1.applies_to(self._epoch_store.latest):
            return False
        progress = self._app_host.progress
        made = [*self._drafts, *(v.checkpoint for peer in self.heard.values() for v in peer.votes)]
        voted = max((c.position for c in made if c.position <= progress.position), default=0)
        certified = [held.checkpoint for held in self._snapshot_store.certified]
        return self._reclaim.is_wanted(progress, certified[-limits.SNAPSHOTS :], voted)

    def _statement(self, checkpoint: Checkpoint) -> bytes:
        return checkpoint.statement(self.epoch_of(checkpoint))

    def _vote(self, checkpoint: Checkpoint) -> Vote:
        return Vote(checkpoint, self._ports.identity.sign(self._statement(checkpoint)))

    def _begin(self, progress: Progress) -> None:
        stored = self._snapshot_store.draft(progress.position)
        notes = self._app_host.prepare_checkpoint()
        writer = SnapshotWriter(stored.snapshot, notes, self._frozen())
        self._writing = _Writing(stored, writer, progress)

    def _frozen(self) -> Iterator[bytes]:
        """The application's state as of this call. Its errors wait until the chunks are read."""
        keeps_files = isinstance(self._app_host.app, DurableStateMachine)
        chunks: Iterable[bytes] | BaseException
        try:
            chunks = self._app_host.freeze()
        except BaseException as error:
            chunks = error

        def read() -> Iterator[bytes]:
            made = _as_bytes(chunks)
            while True:
                try:
                    chunk = next(made, None)
                except BaseException as error:
                    if is_local(error, keeps_files):
                        raise Halt(f"the application cannot make a snapshot: {error}") from error
                    raise _AppFailed from error
                if chunk is None:
                    return
                yield chunk

        return read()

    def _advance(self, goal_bytes: int) -> None:
        if (writing := self._writing) is None:
            return
        try:
            writing.writer.advance(goal_bytes)
        except _AppFailed as error:
            self._ports.logger.error(
                "the application's snapshot failed, so the log grows until that is mended",
                exc_info=error.__cause__,
            )
            self._failure = writing.progress.position, describe(error.__cause__ or error)
            self._abandon()
        if writing.writer.is_done:
            progress, writer = writing.progress, writing.writer
            checkpoint = Checkpoint(
                progress.epoch,
                progress.position,
                progress.cursor.anchor,
                writer.size_bytes,
                writer.digest,
            )
            self._writing, self._drafts[checkpoint], self._news = None, writing.stored, True
            if len(self._drafts) > limits.SNAPSHOTS:
                self._snapshot_store.discard(self._drafts.pop(next(iter(self._drafts))))
            self._ports.outbox.send(None, self.checkpoint_status())

    def _abandon(self) -> None:
        if self._writing:
            self._snapshot_store.discard(self._writing.stored)
            self._writing = None

    def _tally(self, ours: Checkpoint) -> Certificate | None:
        agreeing = {self._ports.identity.key: self._vote(ours).signature}
        differing = set()
        for peer, status in self.heard.items():
            certificate = status.certificate
            if certificate and certificate.checkpoint == ours:
                return certificate
            for vote in status.votes:
                if vote.checkpoint == ours:
                    agreeing[peer] = vote.signature
                elif vote.checkpoint.position == ours.position:
                    differing.add(peer)
        epoch = self.epoch_of(ours)
        if len(agreeing.keys() & epoch.indices) > epoch.committee.faults:
            return Certificate.of(ours, epoch, agreeing)
        names = [member.name for member in epoch.members if member.key in differing]
        if len(names) > max(epoch.committee.faults, self._epoch_store.latest.committee.faults):
            raise divergence.diverged("snapshots", ours.position, names)
        return None

    def _certify(self, certificate: Certificate) -> None:
        position = certificate.checkpoint.position
        stored = self._drafts.pop(certificate.checkpoint)
        if len(self._snapshot_store.certified) <= limits.SNAPSHOTS:
            self._spared_bytes = self._app_host.progress.volume_bytes
        signers = self.epoch_of(certificate.checkpoint)
        self._snapshot_store.certify(stored, certificate, signers, self._spared(position))
        for older in [draft for draft in self._drafts if draft.position < position]:
            self._snapshot_store.discard(self._drafts.pop(older))
        self._prune()
        self._ports.logger.info("checkpoint at commit %d", position)

    def _prune(self) -> None:
        """A spared snapshot keeps its log for one more interval, since a reader may never end."""
        certified = self._snapshot_store.certified
        if len(certified) < limits.SNAPSHOTS:
            return
        grown_bytes = self._app_host.progress.volume_bytes - self._spared_bytes
        is_overdue = grown_bytes > max(self._charter.checkpoint_bytes, 2 * self._certified_bytes())
        oldest = certified[-limits.SNAPSHOTS if is_overdue else 0].checkpoint
        self._dag_stores.prune(oldest.epoch, oldest.anchor - self._charter.horizon_rounds)
