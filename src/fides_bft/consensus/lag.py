"""Whether this replica is level with the others, and what it sends to those that are not.

A status is only a claim. So we are level once we have met the recent claims of a quorum, ourselves
included: liars can neither make up that quorum nor withhold it. A certified vertex is proof that
rounds were made, whoever shows it, so we must have met that too.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from fides_bft import limits
from fides_bft.consensus.amnesia import MARGIN_ROUNDS
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.fetcher import Claim
from fides_bft.consensus.vertex import Vertex


@dataclass(slots=True)
class _Claims:
    unmet: deque[Claim] = field(default_factory=deque)
    heard_s: float = -math.inf
    is_level: bool = True


class Lag:
    """Ours."""

    def __init__(self, dag: Dag) -> None:
        self._dag = dag
        self._peers: defaultdict[int, _Claims] = defaultdict(_Claims)
        self._proofs: defaultdict[int, _Claims] = defaultdict(_Claims)
        """By the peer that showed them, or meeting a liar's old ones would excuse the others."""
        self._own: deque[tuple[int, float]] = deque(maxlen=limits.SUSPENDED_VERTICES)
        """When we proposed each of our latest vertices."""
        self._late: set[int] = set()
        self.is_level = False
        self.is_behind = False
        """Neither holds while too few peers are heard, and none of them is ahead."""

    def claimed(self, peer: int, claim: Claim) -> None:
        if self._is_met(claim):
            self._peers[peer].unmet.clear()  # It may have lost what it claimed before.
        self._note(self._peers[peer], claim)

    @property
    def hears_late(self) -> bool:
        """Whether so many peers' claims are old when they come that meeting them shows nothing."""
        return len(self._late) >= self._dag.committee.support

    def proposed(self, round: int, now_s: float) -> None:
        self._own.append((round, now_s))

    def echoed(
        self, peer: int, own_round: int, has_moved: bool, now_s: float, delay_s: float
    ) -> None:
        """A status shows our last vertex that its sender had seen, which dates it. That matters
        only while the sender moves on.
        """
        unseen_s = next((at_s for round, at_s in self._own if round > own_round), now_s)
        is_late = has_moved and now_s - unseen_s > limits.BEHIND_S + 4 * delay_s
        self._late.add(peer) if is_late else self._late.discard(peer)

    def proven(self, peer: int, round: int, now_s: float) -> None:
        """By a certifier's header. Correct members may hold only what lies a margin below it."""
        self._note(self._proofs[peer], Claim(now_s, round - MARGIN_ROUNDS, 0))

    def poll(self, now_s: float, delay_s: float) -> None:
        def recent(by_peer: Mapping[int, _Claims]) -> list[bool]:
            heard = (each for each in by_peer.values() if now_s - each.heard_s <= limits.SILENCE_S)
            return [self._keeps_up(each, now_s, delay_s) for each in heard]

        peers, is_disproved = recent(self._peers), not all(recent(self._proofs))
        self.is_level = 1 + sum(peers) >= self._dag.committee.quorum and not is_disproved
        self.is_behind = is_disproved or not (self.is_level or all(peers))

    def _note(self, claims: _Claims, claim: Claim) -> None:
        if not self._is_met(claim):
            if claim.made_s - claims.heard_s > limits.BEHIND_S:
                claims.is_level = False  # We cannot tell for how long it is so.
            if len(claims.unmet) == limits.SUSPENDED_VERTICES:
                claims.unmet.pop()
            claims.unmet.append(claim)
        claims.heard_s = claim.made_s

    def _keeps_up(self, claims: _Claims, now_s: float, delay_s: float) -> bool:
        while claims.unmet and self._is_met(claims.unmet[0]):
            claims.is_level |= now_s - claims.unmet.popleft().made_s <= limits.LEVEL_S + 4 * delay_s
        if not claims.unmet:
            claims.is_level = True
        elif now_s - claims.unmet[0].made_s > limits.BEHIND_S + 8 * delay_s:
            claims.is_level = False
        return claims.is_level

    def _is_met(self, claim: Claim) -> bool:
        dag = self._dag
        return claim.round <= max(dag.top, dag.cursor.anchor) and claim.is_met(dag)


class Laggards:
    """Peers so far behind that they would have to drop our new vertices. Sent now and
    fetched later, each would cross a link twice, and the peer might never gain on us.
    """

    def __init__(self) -> None:
        self.indices: set[int] = set()
        self._own: deque[tuple[int, int]] = deque(maxlen=limits.SUSPENDED_VERTICES)
        """The round and payload size of our latest vertices."""
        self._proof: Vertex | None = None

    def joined(self, own: Vertex) -> None:
        self._own.append((own.header.round, own.payload_bytes))
        if own.payload_bytes <= limits.PROOF_BYTES:
            self._proof = own

    def receive(self, peer: int, reached: int) -> Vertex | None:
        """Returns a vertex that proves it to be behind, whatever a liar may tell it."""
        sizes = [size_bytes for round, size_bytes in self._own if round > reached]
        if len(sizes) == self._own.maxlen or sum(sizes) >= limits.SUSPENDED_BYTES:
            self.indices.add(peer)
        else:
            self.indices.discard(peer)
        proof = self._proof
        return proof if proof and proof.header.round - MARGIN_ROUNDS > reached else None
