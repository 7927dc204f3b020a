"""Each kind of mistake that the test cluster promises to catch."""

import logging
import os
import random
import time
from collections import deque
from dataclasses import dataclass
from datetime import date, datetime
from typing import ClassVar

import pytest

from fides_bft import DurableStateMachine, Rejected, Replicated, StateMachine, command, query
from fides_bft.testing import Cluster, Nondeterminism, sets

CACHE = {}
NOBODY = set()


@dataclass
class Tally:
    count: int = 0


NESTED = {"recent": deque(), "tally": Tally()}
NESTED["itself"] = NESTED

# A module of the user's that is in no package of the class's.
HELPERS = {"__name__": "helpers"}
exec("import time\ndef century(): return time.time() // 1e12", HELPERS)
helper = HELPERS.pop("century")


class Sloppy(Replicated):
    total: int = 0
    names: dict[str, set[str]] = {"all": {"a", "b"}}  # noqa: RUF012
    made: ClassVar[list[int]] = []

    @command
    def draw(self, size: int) -> bytes:
        return os.urandom(size)

    @command
    def keep_address(self) -> None:
        self.total = id(self)

    @command
    def rarely(self) -> bool:
        return random.uniform(0, 1) > 2

    @command
    def century(self, source: str) -> int:
        clocks = {"time": lambda: time.time() // 1e12, "now": lambda: datetime.now().year // 9999}
        clocks |= {"helper": helper, "monotonic": lambda: time.monotonic() // 1e12}
        return int(clocks.get(source, lambda: date.today().year // 9999)())

    @command
    def number(self) -> int:
        self.made.append(1)
        return len(self.made)

    @command
    def remember(self) -> None:
        CACHE["key"] = "value"

    @command
    def bury(self, where: str) -> None:
        if where == "recent":
            NESTED["recent"].append(1)
        else:
            NESTED["tally"].count += 1

    @command
    def share(self, name: str) -> None:
        self.names[name] = NOBODY

    @query
    def first(self) -> str:
        return next(iter(self.names["all"]))

    @query
    def peek(self) -> None:
        self.total += 1

    @command
    def regret(self) -> None:
        self.total += 1
        raise Rejected("too late")

    @command
    def hoard(self) -> None:
        self.total = object()

    @command
    def behave(self) -> list[str]:
        logging.getLogger(__name__).warning("a record holds the time")
        self.total += random.Random(self.context.position).randrange(9)
        return sorted(self.names["all"])


@pytest.mark.parametrize(
    ("method", "arguments", "report"),
    [
        ("draw", [9], r"draw\(size=9\) from client: the results differ: replica-0 .* replica-1 "),
        ("keep_address", [], r"snapshots differ: replica-0 has total=\d+, and replica-1 has total"),
        ("rarely", [], "used `random`"),
        ("century", ["time"], "this machine's clock"),
        ("century", ["now"], "this machine's clock"),
        ("century", ["today"], "this machine's clock"),
        ("century", ["helper"], "this machine's clock"),
        ("century", ["monotonic"], "this machine's clock"),
        ("bury", ["recent"], r"changed .*\.NESTED"),
        ("bury", ["tally"], r"changed .*\.NESTED"),
        ("number", [], r"results differ.* changed Sloppy\.made"),
        ("remember", [], r"changed .*\.CACHE"),
        ("first", [], "replica-0 has '.', and replica-1 has '.'.*order of a set"),
        ("peek", [], r"peek\(\) from client: a query changed the state"),
        ("regret", [], "raised Rejected after changing the state"),
        ("hoard", [], r"replica-0 cannot make a snapshot: Sloppy\.total holds"),
    ],
)
def test_a_mistake_is_named_and_ends_the_cluster(method, arguments, report):
    CACHE.clear()
    with Cluster(Sloppy) as cluster:
        sloppy = cluster.connect()
        assert sloppy.behave() == ["a", "b"]
        with pytest.raises(Nondeterminism, match=report):
            getattr(sloppy, method)(*arguments)
        with pytest.raises(Nondeterminism, match=report):
            sloppy.behave()


def test_a_global_that_is_put_in_the_state_twice_is_named():
    with Cluster(Sloppy) as cluster:
        cluster.connect().share("a")
        with pytest.raises(Nondeterminism, match=r"replica-2 has names=.*needs a copy"):
            cluster.connect().share("b")


@pytest.mark.parametrize("items", [{0, 1}, {-3, -2}, {*range(500)}, {"a", "b"}, {(1,), None}])
def test_a_set_gets_another_order_and_stays_the_same_set(items):
    before = list(items)
    other = set(before)
    for _ in range(2):
        sets.reorder_all({"deep": [(other,)]}, items)
        assert other == items and next(iter(other)) != before[0]


class Log(StateMachine):
    def __init__(self):
        self.entries = []

    def apply(self, command, context):
        self.entries.append(command)
        return b"%d" % len(self.entries)

    def snapshot(self):
        return self.entries

    def restore(self, chunks):
        self.entries = list(chunks)


class Forgetful(Log):
    calls = 0

    def apply(self, command, context):
        self.calls += 1
        return b"%d" % self.calls


class Deaf(Log):
    def restore(self, chunks):
        pass


class Broken(Log):
    def restore(self, chunks):
        (self.entries,) = chunks


class Thawed(Log):
    def freeze(self):
        return iter(self.entries)


class Unsorted(Log):
    def __init__(self):
        self.entries = set()

    def apply(self, command, context):
        self.entries.add(command)
        return b""

    def restore(self, chunks):
        self.entries = set(chunks)


class Filed(Log, DurableStateMachine):
    def open(self, directory):
        self.path = directory / "state"
        self.entries, self.notes = eval(self.path.read_text()) if self.path.exists() else ([], {})
        return self.notes

    def save(self, notes):
        self.notes = {key: note for key, note in {**self.notes, **notes}.items() if note}
        self.path.write_text(repr((self.kept(), self.notes)))

    def kept(self):
        return self.entries

    def flush(self):
        pass

    def close(self):
        pass


class Unsaved(Filed):
    def kept(self):
        return self.entries[:1]


class Noteless(Filed):
    def save(self, notes):
        super().save({})


@pytest.mark.parametrize(
    ("app", "report"),
    [
        (Forgetful, "b'b' from client.* replica-0 has b'2', and replica-2 has b'1'.* lose state"),
        (Deaf, r"b'a' from client: the snapshots differ.* replica-2 has \[\]"),
        (Broken, "a new Broken: replica-2 cannot load its state again: ValueError"),
        (Thawed, "an earlier `freeze`"),
        (Unsorted, "b'b' from client: the snapshots differ"),
        (Unsaved, "b'b' from client.* replica-1 .*`save` may lose state"),
        (Noteless, "`open` did not return the notes"),
    ],
)
def test_state_that_does_not_come_back_is_caught(app, report):
    with pytest.raises(Nondeterminism, match=report), Cluster(app) as cluster:
        cluster.connect().submit_many([b"a", b"b"])


@pytest.mark.parametrize("app", [Log, Filed])
def test_a_sound_state_machine_passes(app):
    with Cluster(app) as cluster:
        assert cluster.connect().submit_many([b"a", b"b", b"c"]) == [b"1", b"2", b"3"]
