"""Answering peers' requests for vertices and blocks, at a bounded cost in each step."""

from collections import deque
from collections.abc import Callable

from fides_bft import limits
from fides_bft.consensus import fetcher
from fides_bft.consensus.messages import Fetch, Fetched, FetchPage
from fides_bft.consensus.vertex import VertexRef
from fides_bft.replica.ports import EpochRange, Outbox
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.storage.dag_stores import DagStores
from fides_bft.wire.checkpoints import Block, GetBlock

Wanted = Fetch | FetchPage | GetBlock | EpochRange


class Serving:
    def __init__(
        self,
        outbox: Outbox,
        epoch_store: EpochStore,
        dag_stores: DagStores,
        block_for: Callable[[GetBlock], Block | None],
    ) -> None:
        self._outbox = outbox
        self._epoch_store = epoch_store
        self._dag_stores = dag_stores
        self._block_for = block_for
        self._queues: dict[tuple[bytes, type], deque[Wanted]] = {}
        self._resume: dict[bytes, tuple[int, VertexRef | None]] = {}
        """The epoch of our last answer to each peer's fetches, and where that answer ended."""

    def forget(self, peer: bytes) -> None:
        """What it asked on an earlier link."""
        self._queues = {key: queue for key, queue in self._queues.items() if key[0] != peer}
        self._resume.pop(peer, None)

    def add(self, peer: bytes, wanted: Wanted) -> None:
        kind = Fetch if isinstance(wanted, FetchPage) else type(wanted)
        queue = self._queues.setdefault((peer, kind), deque(maxlen=limits.WINDOW_REQUESTS))
        if not (isinstance(wanted, GetBlock) or (isinstance(wanted, FetchPage) and wanted.goes_on)):
            queue.clear()  # It takes the place of all before it.
        queue.append(wanted)

    def step(self) -> bool:
        """One answer of each kind to each peer, however much it asks. Returns whether more wait."""
        for (peer, _), queue in list(self._queues.items()):
            if peer in self._epoch_store.peers:
                self._answer(peer, queue.popleft())
            else:
                self.forget(peer)
        self._queues = {key: queue for key, queue in self._queues.items() if queue}
        return bool(self._queues)

    def _answer(self, peer: bytes, wanted: Wanted) -> None:
        if isinstance(wanted, EpochRange):
            self._epoch_store.answer(peer, wanted)
        elif answer := (
            self._block_for(wanted) if isinstance(wanted, GetBlock) else self._page(peer, wanted)
        ):
            self._outbox.send(peer, answer)

    def _page(self, peer: bytes, wanted: Fetch | FetchPage) -> Fetched | None:
        epoch, resume = self._resume.get(peer, (None, None))
        if epoch != wanted.epoch:
            resume = (0, 0)
        elif resume is None and isinstance(wanted, FetchPage) and wanted.goes_on:
            return None  # It asked before it heard that there is no more.
        if dag_store := self._dag_stores.find(wanted.epoch):
            page = fetcher.serve(wanted, dag_store.archive(), resume or (0, 0))
        else:
            page = Fetched(wanted.epoch, (), None)
        self._resume[peer] = wanted.epoch, page.resume
        return page
