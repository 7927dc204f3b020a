"""One epoch's protocol, over its DAG store and the enclave.

One rule governs the order: nothing leaves a replica before what it rests on is synced. Every step
is synchronous, so whatever arrives during one sync shares the next.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Protocol, TypeVar

from fides_bft.base import crypto
from fides_bft.base.codec import bits
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.messages import (
    Conflict,
    DagMessage,
    LogRecord,
    PeerMessage,
    Proposal,
    Status,
)
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Vertex, VertexRef
from fides_bft.enclave.calls import Entered, Identity, Question, Response, SignedHeader
from fides_bft.errors import EnclaveRefused
from fides_bft.membership.epoch import Epoch
from fides_bft.replica import startup
from fides_bft.storage.disk import Disk

R = TypeVar("R", bound=Response)

_REPLAY_ROUNDS = 32


class DagStorePort(Protocol):
    """What a driver, and whoever holds one, uses of a `DagStore`."""

    top: int
    signed: int | None
    last_proposal: Proposal | None
    conflict: Conflict | None

    def append(self, records: list[LogRecord], sync: bool) -> None: ...

    def sources(self, round: int) -> int: ...

    def read(self, ref: VertexRef) -> Vertex | None: ...

    def close(self) -> None: ...


class _Enclave(Protocol):
    generation: int

    @property
    def identity(self) -> Identity | None: ...

    def ask(self, question: Question, kind: type[R]) -> R | None: ...


class _Outbox(Protocol):
    def send(self, peer: bytes | None, message: PeerMessage) -> None: ...


class DriverPorts(Protocol):
    """What a driver uses of a node's `Ports`."""

    @property
    def identity(self) -> crypto.Signer: ...

    @property
    def disk(self) -> Disk: ...

    @property
    def enclave(self) -> _Enclave: ...

    @property
    def outbox(self) -> _Outbox: ...


class EpochDriver:
    def __init__(
        self, ports: DriverPorts, epoch: Epoch, dag_store: DagStorePort, consensus: Consensus
    ) -> None:
        self._ports = ports
        self.epoch = epoch
        self.dag_store = dag_store
        self.consensus = consensus
        self.is_member = ports.identity.key in epoch.indices
        self._keys = [member.key for member in epoch.members]
        self._numbers = dict(epoch.indices)
        self._greeted: set[bytes] = set()
        self._enclave_generation: int | None = None
        self._refusal = ""

    def replay(self) -> Iterator[None]:
        """Rebuild the DAG from the DAG store, pausing now and then for the caller to run it."""
        consensus, dag_store = self.consensus, self.dag_store
        for round in range(consensus.dag.floor + 1, dag_store.top + 1):
            for source in bits(dag_store.sources(round)):
                if vertex := dag_store.read((round, source)):
                    consensus.replay(vertex)
            if consensus.suspended or round % _REPLAY_ROUNDS == 0 or round == dag_store.top:
                yield

    def attach_enclave(self) -> None:
        """Call only for the latest epoch: an enclave cannot go back to an earlier one."""
        enclave, key = self._ports.enclave, self._ports.identity.key
        if self._enclave_generation == enclave.generation:
            return
        self._enclave_generation, self._refusal = enclave.generation, ""
        self.consensus.detach_enclave()
        identity = enclave.identity
        if identity is None or identity.signing_key != self.epoch.member(key).enclave_key:
            return
        try:
            entered = enclave.ask(self.epoch.entry_for(key), Entered)
        except EnclaveRefused as error:
            self._refusal = f"{error}: restart the enclave"
            return
        if entered:
            if entered.last and entered.last.round > (self.dag_store.signed or 0):
                startup.halt_unless_peers_can_repair(self.epoch, "the log is an old copy")
            self.consensus.attach_enclave(entered.last, identity.sealed)

    def detach_enclave(self) -> None:
        self._enclave_generation = None
        self.consensus.detach_enclave()

    def refusal_reason(self) -> str | None:
        """Why we cannot propose, whatever our peers do."""
        identity, amnesia = self._ports.enclave.identity, self.consensus.amnesia
        if identity is None:
            return "its enclave is out of reach"
        if identity.signing_key != self.epoch.member(identity.owner).enclave_key:
            if identity.sealed:
                return "its enclave is not the one listed: see `fides member replace`"
            return "its enclave has restarted, and awaits readmission"
        if self._refusal:
            return self._refusal
        if amnesia.signed is None:
            needed = self._amnesia_needs()
            return f"its log was lost, damaged or put back from a copy, and it needs {needed}"
        return "catching up" if self.consensus.is_behind else None

    def _amnesia_needs(self) -> str:
        dag, amnesia, members = self.consensus.dag, self.consensus.amnesia, self.epoch.members
        if unheard := amnesia.unheard(self.consensus.me):
            return f"to hear from {', '.join(members[peer].name for peer in unheard)}"
        if ahead := amnesia.ahead_of(max(dag.top, dag.cursor.anchor)):
            return f"the rounds that {' or '.join(members[peer].name for peer in ahead)} reports"
        return "a quorum of peers that kept theirs"

    def share_status(self, peer: bytes) -> None:
        if self.is_member and peer in self.epoch.indices:
            self._ports.outbox.send(peer, self.consensus.status_for(self.epoch.indices[peer]))

    def ask_for_the_rest(self, peer: bytes, commits: int, now_s: float) -> None:
        self.consensus.may_hold_the_rest(self._number(peer), commits, now_s)

    def fetch_from(self, serves_pages: Callable[[bytes], bool], spared: Collection[bytes]) -> None:
        """Ask nothing of the `spared`, whose links are busy with a snapshot."""
        fetcher = self.consensus.fetcher
        fetcher.serves_pages = lambda number: serves_pages(self._keys[number])
        fetcher.spared = set(map(self._number, spared))

    def fruitless(self) -> list[bytes]:
        """Peers that are ahead, but whose logs do not reach back to ours."""
        return [self._keys[number] for number in self.consensus.fetcher.fruitless()]

    def receive(self, peer: bytes, message: DagMessage, now_s: float) -> None:
        if isinstance(message, Status):
            if not (self.is_member and peer in self.epoch.indices):
                return
            if peer not in self._greeted:  # It may have dropped all that we sent before it came.
                self._greeted.add(peer)
                self.share_status(peer)
        self.consensus.receive(self._number(peer), message, now_s)

    def run(self, now_s: float, clock_ms: int) -> tuple[list[Commit], bool]:
        """Go as far as one call to the enclave takes us. Also returns whether there may be more."""
        commits: list[Commit] = []
        called = False
        while True:
            batch = self.consensus.poll(now_s, clock_ms, may_sign=not called)
            self.dag_store.append(batch.records, batch.sync)
            if conflict := self.dag_store.conflict:
                raise startup.conflict_found(self.epoch, self._ports.disk, conflict)
            if self.dag_store.signed is None and self.consensus.can_sign:
                startup.halt_unless_peers_can_repair(self.epoch, "the log is an old copy")
            for peer, message in batch.sends:
                self._ports.outbox.send(None if peer is None else self._keys[peer], message)
            commits += batch.commits
            if batch.to_sign is None:
                return commits, called
            called = True
            if answer := self._ports.enclave.ask(batch.to_sign, SignedHeader):
                self.consensus.on_signed(answer.header)
            else:
                self.consensus.detach_enclave()

    def _number(self, peer: bytes) -> int:
        """A member's index. Those who joined later are numbered past the indices."""
        if peer not in self._numbers:
            self._numbers[peer] = len(self._keys)
            self._keys.append(peer)
        return self._numbers[peer]
