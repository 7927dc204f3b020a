"""Taking a certified snapshot from replicas, any of which may lie, dawdle or stop.

A certificate shows that a snapshot is right, but not that a correct replica still has it. So no
offer is chosen over the others: each replica, in its turn, sends blocks of a snapshot that it
holds, and the first to be whole wins. Correct replicas work on the same one. A faulty one can add
one partial file, and cannot take away what the others have sent.
"""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Protocol

from fides_bft import limits
from fides_bft.base.flow_control import Flow
from fides_bft.errors import ProtocolError
from fides_bft.wire.checkpoints import (
    Block,
    Certificate,
    Checkpoint,
    CheckpointStatus,
    GetBlock,
    block_count,
)


def holds(status: CheckpointStatus, checkpoint: Checkpoint) -> bool:
    return any(vote.checkpoint == checkpoint for vote in status.votes)


def holders(checkpoint: Checkpoint, heard: Mapping[bytes, CheckpointStatus]) -> list[bytes]:
    return [replica for replica, status in heard.items() if holds(status, checkpoint)]


class Target(Protocol):
    block_bytes: int

    def write_block(self, index: int, previous: bytes, data: bytes) -> None: ...

    def unchecked_block(self, checkpoint: Checkpoint, index: int) -> Block: ...


class Download:
    """One snapshot on its way into a file. It skips the blocks which the file already has."""

    def __init__(self, certificate: Certificate, target: Target) -> None:
        self.certificate = certificate
        self.checkpoint = certificate.checkpoint
        self.index = block_count(self.checkpoint, target.block_bytes) - 1
        """The block that is needed next. They come last first."""
        self._target = target
        self._link = self.checkpoint.digest
        self._unwritten: list[Block] = []
        while self.index >= 0 and self.accept(target.unchecked_block(self.checkpoint, self.index)):
            self.write()  # Again, since its sync may have failed.

    @property
    def missing_bytes(self) -> int:
        return min(self.checkpoint.size_bytes, (self.index + 1) * self._target.block_bytes)

    def accept(self, block: Block) -> bool:
        """Take the next block, unless it is wrong."""
        if block.link() != self._link:
            return False
        self._link, self.index = block.previous, self.index - 1
        self._unwritten.append(block)
        return True

    def write(self) -> None:
        while self._unwritten:
            block = self._unwritten.pop(0)
            self._target.write_block(block.index, block.previous, block.data)


class Downloader:
    def __init__(
        self,
        begin: Callable[[Checkpoint], Target],
        discard: Callable[[Checkpoint], None],
        serves_pages: Callable[[bytes], bool],
    ) -> None:
        self._begin = begin
        self._discard = discard
        self._flow = Flow(serves_pages)
        self.downloads: dict[int, Download] = {}
        """By position. There is at most one for each replica that makes an offer."""
        self._tasks: dict[bytes, Download] = {}
        """What each of those works on."""
        self._asked: dict[bytes, deque[int]] = {}
        self._early: dict[int, Block] = {}
        """From the source. A block can be checked only after the one that was asked for before."""

    @property
    def deadline_s(self) -> float:
        return self._flow.deadline_s

    def receive(self, replica: bytes, block: Block, now_s: float) -> None:
        download, asked = self._tasks.get(replica), self._asked.get(replica, deque())
        if not download or block.snapshot != download.checkpoint.digest or block.index not in asked:
            return
        if len(block.data) > limits.BLOCK_BYTES:
            raise ProtocolError(f"a block is over the limit of {limits.BLOCK_BYTES} bytes")
        early = self._early if replica == self._flow.source else {}
        early[block.index] = block
        while asked and asked[0] in early:
            block = early.pop(asked.popleft())
            is_new = block.index == download.index
            if is_new and not download.accept(block):
                asked.clear()
                self._flow.failed(replica, now_s)
                raise ProtocolError("a block is not part of the certified snapshot")
            self._flow.answered(replica, len(block.data) * is_new, now_s)

    def take(self) -> Download | None:
        """Write what has arrived. Returns a snapshot that is whole, which is then the caller's."""
        for download in self.downloads.values():
            download.write()
        whole = [position for position, each in self.downloads.items() if each.index < 0]
        return self.downloads.pop(max(whole)) if whole else None

    def drop_up_to(self, position: int) -> None:
        for passed in [each for each in self.downloads if each <= position]:
            self._discard(self.downloads.pop(passed).checkpoint)

    def poll(
        self, offers: Mapping[bytes, CheckpointStatus], now_s: float
    ) -> list[tuple[bytes, GetBlock]]:
        """The requests to send, given the replicas whose certificates the caller has checked."""
        self._assign(offers, now_s)
        before, flow = self._flow.source, self._flow
        able = [replica for replica, download in self._tasks.items() if download.index >= 0]
        if (source := flow.choose(able, now_s)) is None:
            return []
        if source != before or not flow.in_flight(source):
            self._asked[source], self._early = deque(), {}
        download, asked, requests = self._tasks[source], self._asked[source], []
        first = min(download.index, asked[-1] - 1) if asked else download.index
        for index in range(first, -1, -1)[: flow.room]:
            asked.append(index)
            flow.asked(now_s)
            requests.append((source, GetBlock(download.checkpoint.digest, index)))
        return requests

    def _assign(self, offers: Mapping[bytes, CheckpointStatus], now_s: float) -> None:
        """A replica keeps to its snapshot while it can, or constant writes would undo its work."""
        retired = set()
        for replica, download in list(self._tasks.items()):
            is_held = replica in offers and holds(offers[replica], download.checkpoint)
            if not is_held or download is not self.downloads.get(download.checkpoint.position):
                del self._tasks[replica]
                self._flow.finished(replica, now_s)
                retired.add(replica)
        for replica, status in offers.items():
            if replica not in self._tasks and (task := self._task_for(status, replica in retired)):
                self._tasks[replica], self._asked[replica] = task, deque()
        # With no offer at all, what we have may yet be of use to a replica that comes back.
        for position, download in list(self.downloads.items()) if self._tasks else ():
            if download not in self._tasks.values():
                self._discard(self.downloads.pop(position).checkpoint)

    def _task_for(self, status: CheckpointStatus, must_be_newest: bool) -> Download | None:
        """A replica whose last task was retired takes its newest snapshot, which lasts longest.
        Else a faulty one could lead it each time to one that is about to go.
        """
        if (offer := status.certificate) is None or not holds(status, offer.checkpoint):
            return None
        position = offer.checkpoint.position
        begun = [
            download
            for download in self.downloads.values()
            if holds(status, download.checkpoint)
            and (download.checkpoint.position >= position or not must_be_newest)
        ]
        if begun:
            return min(begun, key=lambda download: download.missing_bytes)
        if not self._may_begin(position):
            return None
        self.downloads[position] = Download(offer, self._begin(offer.checkpoint))
        return self.downloads[position]

    def _may_begin(self, position: int) -> bool:
        """Beside any others. Two snapshots of one commit would take more than f faults."""
        return position not in self.downloads
