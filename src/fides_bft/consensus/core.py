"""One replica's part in the protocol.

Messages and the time go in. `poll` gives a batch that says what to do, in order. The driver
carries it out, passes the enclave's answer to `answered`, and polls again.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from fides_bft.base import crypto
from fides_bft.base.codec import bits, pack_mask, unpack_mask
from fides_bft.consensus import ordering, proposer, vertex
from fides_bft.consensus.amnesia import MARGIN_ROUNDS, AmnesiaRecovery
from fides_bft.consensus.coin import Coin, ThresholdCoin
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.fetcher import Claim, Fetcher
from fides_bft.consensus.lag import Lag, Laggards
from fides_bft.consensus.messages import (
    Acknowledged,
    Conflict,
    DagMessage,
    Fetched,
    LogRecord,
    Offer,
    PeerMessage,
    Proposal,
    Status,
    Undertaking,
    Watermark,
)
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.pacemaker import Pacemaker
from fides_bft.consensus.rules import Rule
from fides_bft.consensus.suspended import SuspendedVertices
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.calls import SignVertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.errors import ProtocolError
from fides_bft.membership.epoch import Epoch

_ANY_ROUND = 2**62


@dataclass(slots=True)
class Batch:
    """What to do, in the order of these fields."""

    records: list[LogRecord] = field(default_factory=list)
    sync: bool = False
    """Whether the log must be on disk before anything below is done."""
    sends: list[tuple[int | None, PeerMessage]] = field(default_factory=list)
    """Each to one peer, or to all for None."""
    to_sign: SignVertex | None = None
    commits: list[Commit] = field(default_factory=list)


@dataclass(frozen=True)
class Start:
    """What a replica knows of an epoch on entering it. By default, that it is a new one."""

    cursor: Cursor = field(default_factory=Cursor)
    position: int = 0
    signed: int | None = 0
    last_proposal: Proposal | None = None
    acknowledged: Mapping[int, Acknowledged] | None = field(default_factory=dict)


class Consensus:
    dag_type = Dag
    pacemaker_type = Pacemaker

    def __init__(self, epoch: Epoch, identity: crypto.Signer, rule: Rule, start: Start) -> None:
        self._epoch = epoch
        committee, signed, last_proposal = epoch.committee, start.signed, start.last_proposal
        self.me = me = epoch.indices.get(identity.key, committee.size)
        """Our index. It is past the committee's if we follow an epoch that we were no member of."""
        self.dag = self.dag_type(committee, epoch.charter.horizon_rounds, start.cursor)
        has_rng = committee.trusts("rng")
        self.coin = Coin(self.dag) if has_rng else ThresholdCoin(self.dag, epoch, identity)
        self.mempool = proposer.Mempool()
        self.position = start.position
        """The number of the last commit."""
        self.last_position: float = math.inf
        """Where the epoch ends, or may. Once there, we commit, take in and propose nothing."""
        self.can_sign = False
        """Whether our enclave signs for this epoch. Without it we only follow."""
        self.amnesia = AmnesiaRecovery(committee, signed)
        self.suspended = SuspendedVertices()
        self._committee = committee
        self.rule = rule
        self._fetcher = Fetcher(self.dag, self.suspended)
        self.lag = Lag(self.dag)
        self._laggards = Laggards()
        self.pacemaker = self.pacemaker_type(self.dag, rule, me)
        self._batch = Batch()
        self._latest: list[VertexHeader | None] = [None] * committee.size
        self._peers_reached = [0] * committee.size
        self._far_round = 0
        self._peers_signed = [0] * committee.size
        self._last_proposal = last_proposal
        self._to_sign_again: Proposal | None = None
        self._asked: Proposal | None = None
        self._is_sealed = False
        self._changed = True
        self._unsynced = False

    @property
    def deadline_s(self) -> float:
        """When to poll again if nothing arrives."""
        if self.has_ended:
            return math.inf
        return min(self._fetcher.deadline_s, self.amnesia.deadline_s, self.pacemaker.deadline_s)

    @property
    def fetcher(self) -> Fetcher:
        return self._fetcher

    @property
    def has_ended(self) -> bool:
        return self.position >= self.last_position

    @property
    def is_behind(self) -> bool:
        """Whether a vertex made now would be too old to be worth making."""
        dag = self.dag
        return (
            dag.quorum_round < dag.cursor.anchor
            or dag.quorum_round + dag.horizon // 2 < self._far_round
        )

    @property
    def sits_out(self) -> bool:
        """Whether the others must make a round without us, since our vertex for it is lost."""
        signed = self.amnesia.signed or 0
        return signed > self.dag.quorum_round and self.dag.lacks(signed, 1 << self.me)

    @property
    def has_work(self) -> bool:
        return bool(self.mempool) or self.dag.has_uncommitted_payload

    # Events

    def replay(self, logged: Vertex) -> None:
        """Take a vertex that needs no check: from our own log, or just signed by our enclave."""
        self._admit(logged, self._committee.digest(logged.header), is_logged=True)

    def receive(self, peer: int, message: DagMessage, now_s: float) -> None:
        if self.has_ended:
            return
        if isinstance(message, Vertex):
            self._receive_vertex(message)
            round, source = message.ref
            self._fetcher.claim(peer, Claim(now_s, round, 1 << source))
            if self._committee.trusts("rac"):
                self.lag.proven(peer, round, now_s)
        elif isinstance(message, Status):
            self._receive_status(peer, message, now_s)
        elif isinstance(message, Fetched):
            self._fetcher.answered(peer, message, now_s)
            self._receive_page(message.vertices, peer)

    def may_hold_the_rest(self, peer: int, commits: int, now_s: float) -> None:
        """Peers that have left this epoch say nothing of it, but still serve it."""
        last_round = self.dag.cursor.anchor + commits  # At the least.
        self._fetcher.claim(peer, Claim(now_s, last_round, 0, _ANY_ROUND))

    def end_at(self, position: float) -> None:
        self._changed |= position != self.last_position
        self.last_position = position

    def attach_enclave(self, last: VertexHeader | None, is_sealed: bool) -> None:
        """Our enclave has entered this epoch. `last` is what it remembers signing."""
        self.can_sign, self._is_sealed = True, is_sealed
        proposal, counter = self._last_proposal, last.round if last else 0
        if last:
            self._witness(last)
        if not is_sealed and (self.amnesia.signed is None or not self.amnesia.finished):
            self.amnesia.skip(max(counter, self.amnesia.signed or 0))
            self._persist(Watermark(self.amnesia.signed))
        if proposal and (proposal.round > counter or (last and proposal.led_to(last))):
            self._to_sign_again = proposal

    def detach_enclave(self) -> None:
        """Our enclave is gone, perhaps in the middle of a call."""
        self.can_sign, self._asked, self._to_sign_again = False, None, None

    def on_signed(self, header: VertexHeader) -> None:
        own, unsynced = self._signed(header), self._unsynced
        self._batch.sends.append((None, own))
        self.replay(own)
        if self._is_sealed:
            self._unsynced = unsynced  # The proposal is on disk, and yields this vertex again.

    def advance_to(self, cursor: Cursor, position: int) -> None:
        """Go on from a later commit: the one just made, or a snapshot's."""
        self.position = position
        for missed in reversed(self.dag.advance(cursor)):
            if missed.header.source == self.me:
                self.mempool.put_back(missed.body.payload)
        self._changed = True

    def status_for(self, peer: int) -> Status:
        dag = self.dag
        return Status(
            self._committee.epoch,
            dag.top,
            pack_mask(dag.mask(dag.top)),
            dag.cursor.anchor,
            self._latest[peer],
            self.amnesia.signed,
        )

    def poll(self, now_s: float, clock_ms: int, may_sign: bool = True) -> Batch:
        """`now_s` is any steady time. `clock_ms` is the wall clock, which may be wrong."""
        while self._changed:
            self._changed = False
            self._release_suspended()
            while not self.has_ended and (commit := self.next_commit()):
                self._batch.commits.append(commit)
                self.advance_to(commit.cursor, self.position + 1)
        if not self.has_ended:
            self._take_part(now_s)
            if may_sign and self.can_sign and self._asked is None:
                self._ask_enclave(now_s, clock_ms)
            self._batch.sends += self._fetcher.poll(now_s, self.pacemaker.delay_s)
        batch, self._batch = self._batch, Batch()
        if self._laggards.indices:
            batch.sends = [each for send in batch.sends for each in self._without_laggards(*send)]
        batch.sync |= self._unsynced and bool(batch.commits)
        self._unsynced &= not batch.sync
        return batch

    def next_commit(self) -> Commit | None:
        return ordering.next_commit(self.dag, self.rule, self.coin.revealed_in)

    def _without_laggards(
        self, peer: int | None, message: PeerMessage
    ) -> list[tuple[int | None, PeerMessage]]:
        if peer is not None or not isinstance(message, Vertex | Offer):
            return [(peer, message)]
        left_out = self._laggards.indices | {self.me}
        return [(index, message) for index in range(self._committee.size) if index not in left_out]

    # Building the DAG

    def _receive_page(self, vertices: Sequence[Vertex], server: int) -> None:
        """A page leaves out what we have suspended, so that joins in its turn. Otherwise the rest
        of the page would be suspended behind it, and might not fit.
        """
        suspended = deque(held.ref for held, _ in self.suspended.in_order())
        for fetched in vertices:
            while self._changed and suspended and suspended[0] < fetched.ref:
                if still_held := self.suspended.get(suspended.popleft()):
                    self._release(*still_held)
            self._receive_vertex(fetched, server)

    def _receive_vertex(self, received: Vertex, server: int | None = None) -> None:
        header = received.header
        if header.round <= self.dag.floor or header == self._known(header):
            return
        digest = self._committee.digest(header)
        self._check(received, digest)
        self._check_acks(received, digest)
        self._admit(received, digest, server=server)

    def _check(self, received: Vertex, digest: bytes) -> None:
        vertex.check(received, digest, self._committee, self.dag.horizon)
        share_bytes = self.coin.share_bytes * self.rule.reveals_coin_in(received.header.round)
        if len(received.body.extension) != share_bytes:
            raise ProtocolError("a vertex's share of the coin is wrong")

    def _check_acks(self, received: Vertex, digest: bytes) -> None:
        if received.acks:
            raise ProtocolError("a vertex has acknowledgements, which this cluster does not use")

    def _receive_status(self, peer: int, status: Status, now_s: float) -> None:
        if (own := status.yours) and own not in (self._known(own), self._latest[self.me]):
            digest = self._committee.digest(own)
            if own.source != self.me or not self._committee.is_authentic(own, digest):
                raise ProtocolError("a status shows a vertex that we never signed")
            self._witness(own)
        has_moved = status.top > self._peers_reached[peer]
        self.lag.echoed(peer, own.round if own else 0, has_moved, now_s, self.pacemaker.delay_s)
        self._peers_reached[peer] = max(status.top, status.anchor)
        # Some correct member has come this far.
        self._far_round = sorted(self._peers_reached)[-1 - self._committee.faults]
        self.amnesia.receive(peer, self._peers_reached[peer], status.signed is not None)
        self._peers_signed[peer] = status.signed or 0
        claim = Claim(now_s, status.top, unpack_mask(status.top_mask), status.anchor)
        self._fetcher.claim(peer, claim)
        self.lag.claimed(peer, claim)
        proof = self._laggards.receive(peer, self._peers_reached[peer])
        if proof and self._committee.trusts("rac"):
            self._batch.sends.append((peer, proof))

    def _known(self, header: VertexHeader) -> VertexHeader | None:
        ref = header.round, header.source
        if joined := self.dag.get(ref):
            return joined.header
        held = self.suspended.get(ref)
        return held[0].header if held else None

    def _witness(self, header: VertexHeader) -> None:
        """Take note of an authentic header."""
        latest = self._latest[header.source]
        twin = self._known(header) or (latest if latest and latest.round == header.round else None)
        if twin and self._committee.digest(twin) != self._committee.digest(header):
            self._persist(Conflict(twin, header))
        other = self.dag.any_of(header.round)
        if other and other.coin != header.coin and self._committee.trusts("rng"):
            self._persist(Conflict(other, header))
        if latest is None or header.round > latest.round:
            self._latest[header.source] = header
        if header.source == self.me:
            self.amnesia.shown(header.round)
            if (signed := self.amnesia.signed) is not None and header.round > signed:
                self.amnesia.forget()
                self._persist(Watermark(None))

    def _admit(
        self, valid: Vertex, digest: bytes, is_logged: bool = False, server: int | None = None
    ) -> None:
        self._witness(valid.header)
        if valid.header.round <= self.dag.floor or self._known(valid.header):
            return
        if self._join(valid, digest):
            return
        if is_logged:
            self.suspended.keep(valid, digest)
        else:
            self.suspended.hold(valid, digest, server)

    def _join(self, valid: Vertex, digest: bytes) -> bool:
        """Returns False if it must wait."""
        if not self.dag.has_all_cited_by(valid):
            return False
        if not self.dag.has_the_parents_named_in(valid):
            self._fetcher.doubt(valid.header.round - 1)
            return False
        # Not sooner: it is costly, and with no certifier a host can sign any number of rounds.
        if valid.body.extension and valid.header.source != self.me and not self.coin.accepts(valid):
            return True
        self.dag.add(valid, digest)
        if valid.header.source == self.me:
            self._laggards.joined(valid)
        self._batch.records.append(valid)
        self._changed = self._unsynced = True
        return True

    def _release_suspended(self) -> None:
        for held, digest in self.suspended.in_order() if self.suspended else ():
            self._release(held, digest)

    def _release(self, held: Vertex, digest: bytes) -> None:
        if held.header.round <= self.dag.floor or self._join(held, digest):
            self.suspended.remove(held)

    # Proposing

    def _take_part(self, now_s: float) -> None:
        self.pacemaker.observe(now_s)
        before = self.amnesia.signed
        self.amnesia.poll(now_s, max(self.dag.top, self.dag.cursor.anchor))
        if self.amnesia.signed != before:
            self._persist(Watermark(self.amnesia.signed))

    def _ask_enclave(self, now_s: float, clock_ms: int) -> None:
        signed = self.amnesia.signed
        if not self.amnesia.finished or signed is None:
            return
        last, self._to_sign_again = self._to_sign_again, None
        if last and last.round == signed:
            self._ask(last)
            return
        round = self.pacemaker.next_round(signed, self.has_work or self._is_wanted(), now_s)
        if round is not None and not self.is_behind:
            self._propose(round, now_s, clock_ms)

    def _is_wanted(self) -> bool:
        """A peer that sits out some rounds needs the rest of us to make them."""
        low, high = self.dag.quorum_round, self.dag.top + MARGIN_ROUNDS
        return any(low < theirs <= high for theirs in self._peers_signed)

    def compose(self, round: int, clock_ms: int) -> tuple[int, Body]:
        """The parents and body of our next vertex. The simulator's hostile hosts override this."""
        share = self.coin.share(round) if self.rule.reveals_coin_in(round) else b""
        body = Body(clock_ms, proposer.weak_edges(self.dag, round), self.mempool.take(), (), share)
        return self.dag.mask(round - 1), body

    def _propose(self, round: int, now_s: float, clock_ms: int) -> None:
        parents, body = self.compose(round, clock_ms)
        cited = [self.dag[round - 1, source] for source in bits(parents)]
        if not self._committee.trusts("rac"):
            body = replace(body, parents=body.parents or tuple(each.digest for each in cited))
        quorum = tuple(each.header for each in cited)
        self._last_proposal = Proposal(SignVertex(round - 1, quorum, body.digest()), body)
        self.amnesia.signed = round
        self.pacemaker.proposed(round, now_s)
        self.lag.proposed(round, now_s)
        self._persist(self._last_proposal)
        self._ask(self._last_proposal)

    def _ask(self, proposal: Proposal) -> None:
        self._asked, self._batch.to_sign = proposal, proposal.call

    def _signed(self, header: VertexHeader) -> Vertex:
        if self._asked is None:
            raise RuntimeError("the enclave answered a call that was never made")
        body, self._asked = self._asked.body, None
        return Vertex(header, body)

    def _persist(self, record: Undertaking) -> None:
        self._batch.records.append(record)
        self._batch.sync = True
