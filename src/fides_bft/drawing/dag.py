"""Lays a DAG view out as SVG: a row for each member, and a column for each round."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus.vertex import VertexRef
from fides_bft.drawing import marks
from fides_bft.drawing.marks import GREY, tag, text
from fides_bft.wire.dag_view import DagView, VertexView

_COLUMN, _TOP = 46, 46
_NAME_CHARS = 18
_FEW_MEMBERS = 10
"""With more, all the edges would make one grey mass, so only one leader's a round are drawn."""


def draw(dag_view: DagView, names: Sequence[str], columns: int) -> str:
    """The last `columns` rounds of a DAG view that `fits` these members."""
    return _Picture(dag_view, names, columns).svg()


def _colour(vertex: VertexView | None) -> str:
    return marks.COMMITS[vertex.commit % len(marks.COMMITS)] if vertex and vertex.commit else GREY


def _span(numbers: list[int]) -> str:
    """Short enough for a column: a long number keeps its last digits, and several are counted."""
    last = str(numbers[-1]) if numbers[-1] < 10_000 else f"…{numbers[-1] % 1000:03}"
    return last if len(numbers) == 1 else f"{len(numbers)}×"  # noqa: RUF001


class _Picture:
    def __init__(self, dag_view: DagView, names: Sequence[str], columns: int) -> None:
        self._rounds = dict(list(enumerate(dag_view.rounds, dag_view.first_round))[-columns:])
        self._first = min(self._rounds, default=1)
        self._by_ref = {
            (r, vertex.source): vertex
            for r, each in self._rounds.items()
            for vertex in each.vertices
        }
        self._leaders = {(r, m.source): m for r, each in self._rounds.items() for m in each.leaders}
        self._names = [n if len(n) <= _NAME_CHARS else n[: _NAME_CHARS - 1] + "…" for n in names]
        self._is_small = len(names) <= _FEW_MEMBERS
        self._row = 52 if len(names) <= 5 else 40 if self._is_small else 28
        self._left = 16 + marks.CHARACTER * max(map(len, [*self._names, "commit"]))
        self._width = max(self._left + columns * _COLUMN, marks.LEGEND_WIDTH)
        self._bottom = _TOP + (len(names) - 1) * self._row + 34

    def svg(self) -> str:
        height = self._bottom + 22 + marks.LEGEND_HEIGHT
        layers = [
            tag("title", "The DAG: members' vertices by round, with its leaders and commits"),
            *self._labels(),
            *self._edges(),
            *self._vertices(),
            marks.legend(4, self._bottom + 20, self._is_small),
        ]
        return tag(
            "svg",
            "\n" + "\n".join(layers) + "\n",
            xmlns="http://www.w3.org/2000/svg",
            role="img",
            width=self._width,
            height=height,
            viewBox=f"0 0 {self._width} {height}",
            color=marks.INK,
            fill="none",
            stroke_width=1.3,
            font_family="system-ui, Helvetica, Arial, sans-serif",
            font_size=13,
        )

    def _at(self, ref: VertexRef) -> tuple[int, int]:
        x = self._left + (ref[0] - self._first) * _COLUMN + _COLUMN // 2
        return x, _TOP + ref[1] * self._row

    def _labels(self) -> Iterator[str]:
        right = self._left - 8
        yield text(right, 12, "round", "end")
        yield text(right, self._bottom, "commit", "end")
        for index, name in enumerate(self._names):
            yield text(right, self._at((0, index))[1], name, "end")
        for number, round in self._rounds.items():
            x = self._at((number, 0))[0]
            yield text(x, 12, _span([number]))
            anchors = (
                self._by_ref.get((number, m.source)) for m in round.leaders if m.fate == "anchor"
            )
            if vertices := [vertex for vertex in anchors if vertex and vertex.commit]:
                colour = _colour(vertices[0]) if len(vertices) == 1 else GREY
                yield text(
                    x, self._bottom, _span([vertex.commit or 0 for vertex in vertices]), fill=colour
                )

    def _edges(self) -> Iterator[str]:
        """An edge within a commit has its colour, so an anchor is seen to gather its history."""
        paths: dict[tuple[str, bool], list[str]] = defaultdict(list)
        chiefs = {(r, each.leaders[0].source) for r, each in self._rounds.items() if each.leaders}
        for ref, vertex in self._by_ref.items():
            if not (self._is_small or ref in chiefs):
                continue
            round = ref[0]
            cited = [((round - 1, source), False) for source in bits(unpack_mask(vertex.parents))]
            cited += [(older, True) for older in vertex.weak_edges if older[0] < round - 1]
            for target, is_weak in cited:
                if other := self._by_ref.get(target):
                    colour = _colour(vertex) if other.commit == vertex.commit else GREY
                    paths[colour, is_weak].append(self._edge(ref, target, is_weak))
        for (colour, is_weak), parts in sorted(paths.items(), reverse=True):
            opacity = 0.85 if colour != GREY else 0.6 if is_weak else 0.38
            yield marks.lines("".join(parts), colour, opacity, is_weak)

    def _edge(self, start: VertexRef, end: VertexRef, is_weak: bool) -> str:
        """It stops short of both shapes, which may be hollow. A weak one bends round others."""
        (x0, y0), (x1, y1) = self._at(start), self._at(end)
        bend = (x0 + x1) // 2, (y0 + y1) // 2 - self._row * is_weak * 3 // 4
        first, last = self._rim(start, bend), self._rim(end, bend)
        return f"M{first}Q{bend[0]} {bend[1]} {last}" if is_weak else f"M{first}L{last}"

    def _rim(self, ref: VertexRef, towards: tuple[int, int]) -> str:
        radius = marks.LOADED_DOT if self._by_ref[ref].requests else marks.DOT
        radius = (marks.RING if ref in self._leaders else radius) + 2
        x, y = self._at(ref)
        dx, dy = towards[0] - x, towards[1] - y
        share = radius / math.sqrt(dx * dx + dy * dy)
        return f"{x + dx * share:.1f} {y + dy * share:.1f}"

    def _vertices(self) -> Iterator[str]:
        for ref, leader in self._leaders.items():
            colour = _colour(self._by_ref.get(ref)) if leader.fate == "anchor" else GREY
            yield marks.leader(*self._at(ref), leader.by_coin, leader.fate, colour)
        for ref, vertex in self._by_ref.items():
            fill = None if vertex.commit is None else _colour(vertex)
            yield marks.dot(*self._at(ref), fill, vertex.requests > 0, self._title(ref, vertex))

    def _title(self, ref: VertexRef, vertex: VertexView) -> str:
        name = f"{self._names[ref[1]]}, round {ref[0]}"
        if vertex.commit == 0:
            return f"{name}: committed before this replica's restart"
        fate = "not yet committed" if vertex.commit is None else f"in commit {vertex.commit}"
        return f"{name}: {vertex.requests} request{'s' * (vertex.requests != 1)}, {fate}"
