"""Remembers enough of the latest commits to DAG view them, since the DAG forgets.

A commit costs one note for each vertex. The rest is worked out only when a DAG view is wanted, and
on a DAG and a coin of its own, so that looking can change nothing.
"""

from collections import deque
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.base.codec import bits
from fides_bft.consensus.coin import Coin, ThresholdCoin
from fides_bft.consensus.core import Consensus
from fides_bft.consensus.dag import Cursor, Dag
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.rules import Slot
from fides_bft.consensus.vertex import Body, Vertex, VertexRef
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.wire.dag_view import DagView, Fate, Leader, Round, VertexView

_Note = tuple[VertexRef, tuple[VertexRef, ...], int, bytes]
"""A vertex's place, weak edges, number of requests and extension."""


class _Entry(NamedTuple):
    before: Progress
    anchor: VertexRef
    notes: list[_Note]


def _note(vertex: Vertex) -> _Note:
    body = vertex.body
    return vertex.ref, body.weak_edges, len(body.payload), body.extension


class RecentCommits:
    def __init__(self, identity: crypto.Signer) -> None:
        self._identity = identity
        self._entries: deque[_Entry] = deque()

    def committed(self, before: Progress, commit: Commit) -> None:
        entries, anchor = self._entries, commit.vertices[-1].ref
        entries.append(_Entry(before, anchor, list(map(_note, commit.vertices))))
        oldest = anchor[0] - limits.DAG_VIEW_ROUNDS
        while entries[0].anchor[0] <= oldest or entries[0].before.epoch != before.epoch:
            entries.popleft()

    def dag_view(self, epoch: Epoch, consensus: Consensus) -> DagView:
        dag = consensus.dag
        shown = range(max(dag.floor, dag.top - limits.DAG_VIEW_ROUNDS) + 1, dag.top + 1)
        entries = [entry for entry in self._entries if entry.before.epoch == epoch.number]
        noted: list[tuple[_Note, int | None]] = [
            (note, entry.before.position + 1) for entry in entries for note in entry.notes
        ]
        uncommitted = {round: dag.uncommitted.get(round, 0) for round in shown}
        noted += [(_note(vertex), None) for vertex in dag.vertices(uncommitted)]
        known = {note[0]: (note, commit) for note, commit in noted}

        vertices: dict[int, list[VertexView]] = {round: [] for round in shown}
        copy = Dag(dag.committee, dag.horizon, Cursor())
        for ref in ((round, source) for round in shown for source in bits(dag.mask(round))):
            (_, weak_edges, requests, extension), commit = known.get(ref, ((ref, (), 0, b""), 0))
            header, weak_edges = dag[ref].header, weak_edges[: limits.DAG_VIEW_WEAK_EDGES]
            vertices[ref[0]].append(
                VertexView(ref[1], header.parents, weak_edges, requests, commit)
            )
            if ref in known:
                copy.add(Vertex(header, Body(0, (), (), (), extension)), b"")

        has_rng = dag.committee.trusts("rng")
        coin = Coin(copy) if has_rng else ThresholdCoin(copy, epoch, self._identity)
        leaders: dict[int, dict[int, Leader]] = {round: {} for round in shown}
        for slot, source, fate in _slots(entries, consensus):
            if slot.round in shown:
                if source is None:
                    source = coin.revealed_in(slot.round + slot.coin_depth + 1)
                if source is not None:
                    leaders[slot.round][source] = Leader(source, slot.leader is None, fate)
        rounds = (Round(tuple(vertices[round]), tuple(leaders[round].values())) for round in shown)
        return DagView(epoch.number, shown.start, tuple(rounds))


def _slots(entries: list[_Entry], consensus: Consensus) -> Iterator[tuple[Slot, int | None, Fate]]:
    """Each with its leader, unless only the coin can tell."""
    dag, rule = consensus.dag, consensus.rule

    def after(cursor: Cursor, through_round: int) -> Iterator[Slot]:
        # An epoch's first cursor has no standing, and some rules need that of no commits.
        reputation = cursor.reputation or rule.reputation(cursor, (), dag.committee.size)
        slots = rule.slots(replace(cursor, reputation=reputation))
        return takewhile(lambda slot: slot.round <= through_round, slots)

    for before, (round, source), _ in entries:
        for slot in after(before.cursor, round):
            if slot.round == round and slot.leader in (None, source):
                yield slot, source, "anchor"
                break
            yield slot, slot.leader, "skipped"
    for slot in after(dag.cursor, dag.top):
        yield slot, slot.leader, "undecided"
