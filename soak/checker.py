"""Whether a history is linearizable. Keys are independent, so each is checked alone."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from msgspec.structs import replace

from soak import model
from soak.history import Call
from soak.search import OutOfSteps, Search

STEPS = 1_000_000
WIDTHS = (1, 8, 64, 512)
"""The work allowed at the end of one call, and the searches to try until one is conclusive.

Past either the checker gives up, which is not a pass.
"""


@dataclass(frozen=True)
class Finding:
    verdict: Literal["violation", "gave up"]
    call: Call

    def __str__(self) -> str:
        if self.verdict == "gave up":
            return f"the checker gave up, with too many orders to try, at {self.call}"
        return f"not linearizable: no order of the calls explains {self.call}"


def check(
    history: Iterable[Call], steps: int = STEPS, widths: Sequence[int] = WIDTHS
) -> list[Finding]:
    """At most one finding on each key. None at all means linearizable. Keys start out missing."""
    by_key = defaultdict(list)
    for call in history:
        if call.outcome == "ok" or (call.outcome == "unknown" and call.kind != "get"):
            by_key[call.key].append(call)
    return [found for calls in by_key.values() if (found := _check_key(calls, steps, widths))]


def _check_key(calls: list[Call], steps: int, widths: Sequence[int]) -> Finding | None:
    for width in widths:
        strict = Search(width, lenient=False, steps=steps)
        doubt = _walk(calls, strict)
        if doubt is None or doubt.verdict == "gave up" or strict.is_exact:
            return doubt
        if finding := _walk(calls, Search(width, lenient=True, steps=steps)):
            return finding
    assert doubt
    return Finding("gave up", doubt.call)


def _walk(calls: list[Call], search: Search) -> Finding | None:
    # At equal times beginnings come first, so such calls count as concurrent.
    events = [(call.began_s, False, index) for index, call in enumerate(calls)]
    events += [(call.ended_s, True, i) for i, call in enumerate(calls) if call.outcome == "ok"]
    merged = _merge_unseen_values(calls)
    for _, is_end, index in sorted(events):
        try:
            if not is_end:
                search.begin(index, merged[index])
            elif not search.end(index):
                return Finding("violation", calls[index])
        except OutOfSteps:
            return Finding("gave up", calls[index])
    return None


def _merge_unseen_values(calls: list[Call]) -> list[Call]:
    """Values that no call reads, expects or can add to are all alike: write one in their place."""
    seen: set[object] = {call.result for call in calls if call.kind == "get"}
    seen |= {call.arguments[0] for call in calls if call.kind == "cas"}
    merged, stand_in = [], None
    for call in calls:
        written = call.arguments[-1] if call.kind in ("put", "cas") else None
        if isinstance(written, str) and written not in seen and model.as_integer(written) is None:
            stand_in = written if stand_in is None else stand_in
            call = replace(call, arguments=(*call.arguments[:-1], stand_in))
        merged.append(call)
    return merged
