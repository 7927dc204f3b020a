"""Wing and Gong's search for a linearization of one key, in Lowe's just-in-time form.

It walks through the history, keeping every distinct explanation of it so far: the key's value,
which of the calls under way have taken effect, and which unknown writes have been spent. When a
call ends, each explanation is extended in every way that makes the call take effect.

An explanation is dropped if another differs only in having spent less, and a read takes effect as
soon as it can. Neither loses a solution. But rivals, which differ only in what they have spent, can
still multiply. So there are at most `width` of them, and past that a search errs one way:

- A strict search drops a rival. If it gets to the end, it has found a true linearization.
- A lenient one merges them, refunding what not all have spent. If it gets stuck, there is none.
"""

from collections.abc import Iterator
from functools import reduce
from operator import and_

from soak import model
from soak.history import Call
from soak.model import Value
from soak.unknowns import Unknowns

_Done = frozenset[int]
_Explanation = tuple[Value, _Done, int]
_Rivals = dict[tuple[Value, _Done], list[int]]


class OutOfSteps(Exception):
    pass


class Search:
    def __init__(self, width: int, lenient: bool, steps: int) -> None:
        """`steps` bounds the work at the end of each call."""
        self.is_exact = True
        """Until the rivals outnumber `width`."""
        self._width = width
        self._lenient = lenient
        self._steps = self._steps_left = steps
        self._under_way: dict[int, Call] = {}
        self._unknowns = Unknowns()
        self._explanations: list[_Explanation] = [(None, frozenset(), 0)]
        self._spent_by_all = 0

    def begin(self, index: int, call: Call) -> None:
        if call.outcome == "ok":
            self._under_way[index] = call
        else:
            self._unknowns.add(call)

    def end(self, index: int) -> bool:
        """Returns whether any explanation is left."""
        self._steps_left = self._steps
        tried: _Rivals = {}
        kept: _Rivals = {}
        queue = self._explanations
        for value, done, spent in queue:  # It grows meanwhile.
            done |= self._reads_of(value)
            if index in done:
                self._admit(kept.setdefault((value, done - {index}), []), spent)
            elif (mask := self._admit(tried.setdefault((value, done), []), spent)) is not None:
                queue += self._extensions(value, done, mask)
        del self._under_way[index]
        self._explanations = [(*key, spent) for key, rivals in kept.items() for spent in rivals]
        spent_by_all = reduce(and_, (spent for _, _, spent in self._explanations), -1)
        if spent_by_all != self._spent_by_all:
            self._spent_by_all = spent_by_all
            self._unknowns.forget(spent_by_all)
        return bool(self._explanations)

    def _admit(self, rivals: list[int], spent: int) -> int | None:
        """Returns what was added to the rivals, if anything."""
        self._charge(1 + len(rivals))
        if any(rival & spent == rival for rival in rivals):
            return None
        rivals[:] = [*(rival for rival in rivals if rival & spent != spent), spent]
        if len(rivals) > self._width:
            self.is_exact = False
            if self._lenient:
                rivals[:] = [spent := reduce(and_, rivals)]
            else:
                rivals.sort(key=self._unknowns.cost)
                if rivals.pop() == spent:
                    return None
        return spent

    def _reads_of(self, value: Value) -> set[int]:
        return {
            index
            for index, call in self._under_way.items()
            if model.only_reads(call) and model.step(value, call)[1] == call.result
        }

    def _extensions(self, value: Value, done: _Done, spent: int) -> Iterator[_Explanation]:
        """Each way for one more of the calls under way to take effect."""
        for index, call in self._under_way.items():
            if index in done:
                continue
            after, result = model.step(value, call)
            fits = result == call.result
            for way in [(after, spent)] if fits else self._unknowns.lead_ups(value, spent, call):
                self._charge(1)
                if way:
                    yield way[0], done | {index}, way[1]

    def _charge(self, steps: int) -> None:
        self._steps_left -= steps
        if self._steps_left < 0:
            raise OutOfSteps
