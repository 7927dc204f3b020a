"""T-RBC's catch-up.

A peer that sends a vertex or a status claims to hold something. If we still lack it a little
later, we tell that peer what we have and it sends the rest, lowest first. That first answer is
small, so we can ask again soon, and ask others too: it is all that a lost vertex needs.

A peer whose answer says that there is more can *stream* it, page after page. One peer does so at a
time, under the rules in `Flow`. Meanwhile the others still get their first question. One that
is only a little ahead is also asked for a page out of turn, as a *hedge*, if what it claims is slow
to come. So a peer that sits on its turn holds up no repair, however large the vertex.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from fides_bft import limits
from fides_bft.base.codec import bits, pack_mask, unpack_mask
from fides_bft.base.flow_control import Flow
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.messages import Fetch, Fetched, FetchPage
from fides_bft.consensus.suspended import SuspendedVertices
from fides_bft.consensus.vertex import Vertex, VertexRef

_START: VertexRef = (0, 0)


class Claim(NamedTuple):
    made_s: float
    round: int
    mask: int
    anchor: int = 0

    def is_met(self, dag: Dag) -> bool:
        return not dag.lacks(self.round, self.mask) and dag.cursor.anchor >= self.anchor


class _Answer(NamedTuple):
    at_s: float
    sizes: dict[VertexRef, int]
    """Of its vertices, in bytes. Zero for those that we had."""
    resume: VertexRef | None


@dataclass(slots=True)
class _Peer:
    claims: deque[Claim] = field(default_factory=deque)
    answers: list[_Answer] = field(default_factory=list)
    """They are judged at the next poll, when all that can join has."""
    resume: VertexRef | None = None
    """Where its stream would go on, if it has said that there is more."""
    page_rounds: int = 0
    """How far its last page took us."""
    misses: int = 0
    met_s: float = -math.inf
    """When it made the last claim that we have met."""
    hedged_s: float = -math.inf
    hedges: int = 0
    """In a row, since one last brought what we lacked."""
    awaits_hedge: bool = False
    began_s: float = 0.0
    """When the current sweep began. Its end settles every claim made before then."""
    asked_s: float = -math.inf
    first_asked_s: float = -math.inf
    """Of the repeats of one question. An answer may be to any of them, and is timed from here."""
    patience_s: float = limits.FETCH_PATIENCE_S
    answered: bool = True


class Fetcher:
    def __init__(self, dag: Dag, suspended: SuspendedVertices) -> None:
        self._dag = dag
        self._suspended = suspended
        self.serves_pages: Callable[[int], bool] = lambda _: False
        """Whether a peer knows `FetchPage`."""
        self.spared: Collection[int] = ()
        """Peers to ask nothing of."""
        self._flow: Flow[int] = Flow(lambda peer: self.serves_pages(peer))
        self._peers: dict[int, _Peer] = defaultdict(_Peer)
        self._claimants: set[int] = set()
        self._relied_on = self._peers[0]
        self._relied_until_s = 0.0
        self._round_trips_s: dict[int, float] = {}
        """For each peer's last first answer. A faulty one can only lower the least of them."""
        self._went_back = False
        """Whether the last first question went, out of turn, to a peer that is known to answer."""
        self._doubted = 0
        self.deadline_s = math.inf

    def fruitless(self) -> list[int]:
        """Peers that claim more, but whose logs do not lead on from ours."""
        return [peer for peer in self._claimants if self._peers[peer].misses >= limits.FETCH_MISSES]

    def start_afresh(self) -> None:
        """After a snapshot, what their logs lacked may no longer matter."""
        for state in self._peers.values():
            state.misses, state.resume = 0, None

    def claim(self, peer: int, claim: Claim) -> None:
        state = self._peers[peer]
        if claim.is_met(self._dag):
            state.misses, state.met_s = 0, claim.made_s
        elif len(state.claims) < limits.SUSPENDED_VERTICES:
            state.claims.append(claim)
            self._claimants.add(peer)

    def doubt(self, round: int) -> None:
        """Fetch this round again: one of its vertices has a twin, and we want the proof."""
        self._doubted = round

    def answered(self, peer: int, fetched: Fetched, now_s: float) -> None:
        """Call before its vertices are taken in."""
        state = self._peers[peer]
        awaited = (not state.answered) + state.awaits_hedge + self._flow.in_flight(peer)
        if len(state.answers) < awaited:
            sizes = {v.ref: _size_bytes(v) * self._lacks(v.ref) for v in fetched.vertices}
            state.answers.append(_Answer(now_s, sizes, fetched.resume))
            self._claimants.add(peer)

    def poll(self, now_s: float, delay_s: float) -> list[tuple[int, Fetch | FetchPage]]:
        """The fetches that are due."""
        if delay_s <= limits.DELAY_MIN_S and self._round_trips_s:  # We may not be proposing.
            delay_s = max(delay_s, min(*self._round_trips_s.values(), 2 * limits.DELAY_MAX_S) / 2)
        if not self._claimants:
            self.deadline_s = math.inf
            return []
        for peer in list(self._claimants):
            self._review(peer, self._peers[peer], now_s)
        wanted = sorted(peer for peer in self._claimants if peer not in self.spared)
        for peer in wanted:
            state = self._peers[peer]
            if state.resume is None and self._streams_at_once(peer, state):
                state.resume, state.began_s = _START, now_s
        able = [peer for peer in wanted if self._peers[peer].resume is not None]
        fetches = self._stream(able, now_s)
        self.deadline_s = self._flow.deadline_s
        for peer in able:
            fetches += self._hedge(peer, self._peers[peer], now_s, delay_s)
        others = [peer for peer in wanted if self._peers[peer].resume is None]
        return fetches + self._repair(others, now_s, delay_s)

    def _review(self, peer: int, state: _Peer, now_s: float) -> None:
        self._drop_met(state)
        while state.answers:
            self._judge(peer, state, state.answers.pop(0))
            self._drop_met(state)
        if not state.claims:
            state.resume, state.hedges, state.awaits_hedge = None, 0, False
            self._claimants.remove(peer)
            self._flow.finished(peer, now_s)

    def _drop_met(self, state: _Peer) -> None:
        while state.claims and state.claims[0].is_met(self._dag):
            state.misses, state.met_s = 0, max(state.met_s, state.claims.popleft().made_s)

    def _judge(self, peer: int, state: _Peer, answer: _Answer) -> None:
        joined = [size for ref, size in answer.sizes.items() if not self._lacks(ref)]
        is_first, before = not state.answered, state.resume or _START
        if is_first:
            state.answered, self._round_trips_s[peer] = True, answer.at_s - state.first_asked_s
            if state.first_asked_s == state.asked_s:  # Karn's rule.
                state.patience_s = max(limits.FETCH_PATIENCE_S, state.patience_s / 2)
        elif answer.resume and answer.resume <= before and not any(joined):
            return  # To a first question that we repeated.
        self._flow.answered(peer, sum(joined), answer.at_s)
        if any(joined):
            state.misses = 0
        if state.awaits_hedge and not is_first:
            state.awaits_hedge = False
            if sum(joined):
                state.hedged_s, state.hedges = -math.inf, 0
        if answer.resume is None:
            state.resume = None
            self._flow.finished(peer, answer.at_s)
            is_short = bool(state.claims) and state.claims[0].made_s <= state.began_s
            state.misses += is_short and not any(joined)
            while state.claims and state.claims[0].made_s <= state.began_s:
                state.claims.popleft()
            return
        if any(joined) and any(map(self._was_dropped, answer.sizes)):
            state.resume = None  # What follows cannot join, so go back for it.
            self._flow.finished(peer, answer.at_s)
            return
        state.resume = max(before, answer.resume)
        state.page_rounds = answer.resume[0] - min(answer.sizes, default=answer.resume)[0]
        if not joined and (answer.sizes or not is_first):
            state.misses += 1
            if state.misses >= limits.FETCH_MISSES:
                state.resume = None
                self._flow.failed(peer, answer.at_s)

    def _streams_at_once(self, peer: int, state: _Peer) -> bool:
        return self._is_far(state) and not self.serves_pages(peer)

    def _is_far(self, state: _Peer) -> bool:
        reached = max(self._dag.top, self._dag.cursor.anchor)
        return state.claims[-1].round > reached + limits.FAR_ROUNDS

    def _is_repair(self, state: _Peer) -> bool:
        """Whether we were level with this peer just now. If not, there may be much to come."""
        was_level = state.claims[0].made_s - state.met_s <= limits.BEHIND_S
        return was_level and self._dag.top >= self._dag.cursor.anchor and not self._is_far(state)

    def _stream(self, able: list[int], now_s: float) -> list[tuple[int, Fetch | FetchPage]]:
        flow, before = self._flow, self._flow.source
        source = flow.choose(able, now_s)
        if before is not None and before != source and flow.in_flight(before):
            self._peers[before].resume = None  # Pages may be lost, so it must start again.
        if source is None or not (room := flow.room):
            return []
        state = self._peers[source]
        for _ in range(room):
            flow.asked(now_s)
        # As far as the pages in flight are likely to reach. Past that it may send what we hold.
        reach = 2 * (flow.in_flight(source) + 1) * (max(0, state.page_rounds) + 1)
        return [(source, self._fetch(source, state.resume or _START, reach, True))] * room

    def _hedge(
        self, peer: int, state: _Peer, now_s: float, delay_s: float
    ) -> list[tuple[int, Fetch | FetchPage]]:
        if peer == self._flow.source or state.resume is None or not self._is_repair(state):
            return []
        wait_s = (limits.FETCH_PATIENCE_S + 4 * delay_s) * 4**state.hedges
        due_s = max(state.claims[0].made_s, state.hedged_s) + min(wait_s, limits.SOURCE_REST_MAX_S)
        if now_s < due_s:
            self.deadline_s = min(self.deadline_s, due_s)
            return []
        state.hedged_s, state.hedges, state.awaits_hedge = now_s, min(state.hedges + 1, 4), True
        return [(peer, self._fetch(peer, state.resume, limits.FAR_ROUNDS, True))]

    def _repair(
        self, peers: list[int], now_s: float, delay_s: float
    ) -> list[tuple[int, Fetch | FetchPage]]:
        """A first question, if one is due. Peers take turns, so that none can hold us up."""
        due = []
        for peer in peers:
            state = self._peers[peer]
            due_s = state.claims[0].made_s + delay_s / 2
            if state.misses >= limits.FETCH_MISSES:
                due_s = max(due_s, state.asked_s + limits.STATUS_S)
            # Otherwise a full page comes, and we may have no measure of the link yet.
            slack_s = 0.0 if self._is_repair(state) else limits.SOURCE_PATIENCE_S
            if not state.answered:
                due_s = max(due_s, state.asked_s + max(state.patience_s, slack_s) + 4 * delay_s)
            if not self._relied_on.answered:
                due_s = max(due_s, self._relied_until_s + slack_s)
            if due_s <= now_s:
                due.append(peer)
            self.deadline_s = min(self.deadline_s, due_s)
        if not due:
            return []
        # Or f silent peers would use up their head starts in a row. Not twice, lest others starve.
        helpful = [p for p in due if p in self._round_trips_s and self._peers[p].answered]
        self._went_back = bool(helpful) and not (self._relied_on.answered or self._went_back)
        peer = min(
            helpful if self._went_back else due,
            key=lambda p: (self._peers[p].asked_s, self._peers[p].claims[0].made_s),
        )
        state = self._peers[peer]
        if state.answered:  # Others would send the same vertices, so this peer gets a head start.
            self._relied_on, state.first_asked_s = state, now_s
            self._relied_until_s = now_s + self._head_start_s(delay_s)
        else:
            state.patience_s = min(2 * state.patience_s, limits.SILENCE_S)
        state.began_s, state.asked_s, state.answered = now_s, now_s, False
        return [(peer, self._fetch(peer, _START, limits.FETCH_VERTICES, False))]

    def _head_start_s(self, delay_s: float) -> float:
        """A round trip, unless every peer's answers take far longer, as on a link that is full."""
        quickest_s = min(self._round_trips_s.values(), default=0)
        return min(quickest_s, limits.SILENCE_S) if quickest_s > 8 * delay_s else 2 * delay_s

    def _fetch(self, peer: int, resume: VertexRef, reach: int, goes_on: bool) -> Fetch | FetchPage:
        """Says what we hold, up to `reach` rounds past what has joined."""
        dag, suspended = self._dag, self._suspended.masks()
        start = max(resume, (dag.floor + 1, 0))
        joined = max(dag.top, dag.cursor.anchor)
        last = max([dag.top, *(round for round in suspended if round <= joined + reach)])
        rounds = range(start[0], last + 1)[: limits.FETCH_ROUNDS]
        have = (0 if r == self._doubted else dag.mask(r) | suspended[r] for r in rounds)
        fetch = Fetch(dag.committee.epoch, start, tuple(map(pack_mask, have)))
        return FetchPage(fetch, goes_on) if self.serves_pages(peer) else fetch

    def _was_dropped(self, ref: VertexRef) -> bool:
        return self._lacks(ref) and self._suspended.get(ref) is None

    def _lacks(self, ref: VertexRef) -> bool:
        return self._dag.lacks(ref[0], 1 << ref[1])


class Archive(NamedTuple):
    """The joined vertices that a replica keeps, which reach further back than its DAG."""

    rounds: range
    sources: Callable[[int], int]
    read: Callable[[VertexRef], Vertex | None]


def serve(wanted: Fetch | FetchPage, archive: Archive, resume: VertexRef = _START) -> Fetched:
    """`resume` is where the last answer to this peer ended."""
    if isinstance(wanted, Fetch):
        return _page(wanted, wanted.start, archive, limits.FETCH_BYTES, math.inf)
    fetch = wanted.fetch
    if wanted.goes_on:
        return _page(fetch, max(fetch.start, resume), archive, limits.FETCH_PAGE_BYTES, math.inf)
    return _page(
        fetch, fetch.start, archive, limits.FETCH_FIRST_PAGE_BYTES, limits.FETCH_FIRST_PAGE_BYTES
    )


def _page(
    fetch: Fetch, start: VertexRef, archive: Archive, full_bytes: int, most_bytes: float
) -> Fetched:
    vertices: list[Vertex] = []
    size_bytes = 0
    first = max(start[0], archive.rounds.start)
    end = min(archive.rounds.stop, first + limits.FETCH_ROUNDS)
    for round in range(first, end):
        index = round - fetch.start[0]
        have = unpack_mask(fetch.have[index]) if index < len(fetch.have) else 0
        for source in bits(archive.sources(round) & ~have):
            if (round, source) < start:
                continue
            if len(vertices) == limits.FETCH_VERTICES or size_bytes >= full_bytes:
                return Fetched(fetch.epoch, tuple(vertices), (round, source))
            if vertex := archive.read((round, source)):
                size_bytes += _size_bytes(vertex)
                if size_bytes > most_bytes:
                    return Fetched(fetch.epoch, tuple(vertices), (round, source))
                vertices.append(vertex)
    return Fetched(fetch.epoch, tuple(vertices), (end, 0) if end < archive.rounds.stop else None)


def _size_bytes(vertex: Vertex) -> int:
    return vertex.payload_bytes + limits.VERTEX_OVERHEAD_BYTES
