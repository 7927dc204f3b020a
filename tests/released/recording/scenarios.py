"""Commits that reach each result and each refusal of the executor and the applications."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from uuid import UUID

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.kv.commands import (
    AddFraction,
    Count,
    Delete,
    Follow,
    Get,
    Increment,
    Put,
    Scan,
    Swap,
    Transaction,
)
from fides_bft.objects.replicated import schema_of
from fides_bft.wire.requests import CHECKPOINT, Kind
from tests.released.recording import changes
from tests.released.recording.script import Script
from tests.released.specimens import Exhibit, Museum, Wing

PUT = Put({b"k": b"v"})


def executor(s):
    first = s.apply("a write", Increment(b"n", 1))
    read = s.query("a query", Get([b"n"]))
    s.commit("nothing")
    s.commit("the write again", first, is_repeat=True)
    s.apply("another write", Increment(b"n", 1))
    s.commit("the query again, which sees that", read, is_repeat=True)
    s.commit("both again, twice", first, read, first, read, is_repeat=True)
    twice = s.request("write", Kind.APPLY, Increment(b"n", 1))
    s.commit("a new write twice in one commit", twice, twice, is_repeat=True)
    s.apply("no commands")
    s.commit("no request", b"", b"\xc1", codec.encode(["Reply", 1]), first + b"\0")
    s.commit("a stranger", s.request("stranger", Kind.QUERY, PUT))
    s.commit("a member as a client", s.request("m0", Kind.APPLY, PUT))
    s.commit("a reader writes", s.request("read", Kind.APPLY, PUT))
    s.commit("a writer administers", s.request("write", Kind.ADMIN, CHECKPOINT))
    s.commit("an unknown kind", s.request("admin", 4, PUT))
    s.commit("a wrong signature", s.request("write", Kind.APPLY, PUT, signature=b"x" * 64))
    s.apply("too large a request", bytes(limits.REQUEST_BYTES))
    s.apply("too many commands", *[b""] * (limits.REQUEST_COMMANDS + 1))
    for kind in Kind:
        s.commit(f"no list in {kind.name}", s.request("admin", kind, commands=b"\x01"))
    s.commit("administration", s.request("admin", Kind.ADMIN, CHECKPOINT, b"upgrade"))
    early = s.request("write", Kind.APPLY, PUT, since=s.position + 1)
    s.commit("a write from the future", early)
    s.commit("its time has come", early, is_repeat=True)
    s.commit("a query from the future", s.request("read", Kind.QUERY, Get([b"k"]), since=2**40))


def expiry(s):
    old = [s.apply("a write", Increment(b"n", 1)) for _ in range(5)]
    s.commit("repeats, of which the first two have expired", *old, is_repeat=True)
    for since in (2, 3):
        s.commit(f"a new write since {since}", s.request("write", Kind.APPLY, PUT, since=since))
    s.commit("an old query", s.request("read", Kind.QUERY, Get([b"n"]), since=0))


def large(s):
    s.apply("the largest value", Put({b"big": bytes(limits.VALUE_BYTES)}))
    three, four = Get([b"big"] * 3), Get([b"big"] * 4)
    s.query("too large a result", four, Transaction({}, [four], True))
    s.query("a full reply leaves the rest", three, three, three)
    s.query("pages", Scan(b"", None), Follow(b"", 0))
    kept = [s.apply("results to keep", three, three) for _ in range(3)]
    s.commit("the first of them is forgotten", kept[0], is_repeat=True)
    s.apply("too large a value", Put({b"k": bytes(limits.VALUE_BYTES + 1)}))


def store(s):
    s.apply("puts", Put({b"b": b"2", b"a": b"one", b"\xff\0": b"", b"c": b"3"}), Put({}))
    s.apply("deletes", Delete(b"c"), Delete(b"c"))
    for expected in (b"no", b"one", False, True):
        s.apply(f"a swap from {expected}", Swap(b"a", expected, b"new"), Swap(b"z", expected, None))
    s.apply("increments", Increment(b"b", 5), Increment(b"n", -(2**63)))
    s.apply("bad increments", Increment(b"a", 1), Increment(b"n", -1))
    s.apply("fractions", AddFraction(b"f", b"1.5e-3"), AddFraction(b"f", b"-.333333333333333333"))
    s.apply("bad fractions", AddFraction(b"a", b"1"), AddFraction(b"f", b"1e60"))
    steps = [PUT, Increment(b"a", 1), Get([b"k", b"none"]), Count([b"k", b"k"]), Delete(b"b")]
    s.apply("a transaction that is undone", Transaction({}, steps))
    s.apply("one that goes on", Transaction({b"a": True, b"k": False}, steps, True))
    s.apply("one that is not as expected", Transaction({b"a": b"no"}, steps))
    s.apply("too many steps", Transaction({}, [PUT] * (limits.TRANSACTION_STEPS + 1)))
    s.apply("defaults left out", [7, {}, [[5, [b"a"]]]])
    malformed = b"", [11, b"k"], [2, b"k", 0], [2, "text"], Delete(bytes(limits.KEY_BYTES + 1))
    s.apply("malformed writes", *malformed, Scan(b"", None), Follow(b"", 0))
    s.query("malformed queries", *malformed, Scan(b"", None, 0))
    s.query("queries that write", PUT, Transaction({}, steps))
    s.query("reads", Get([b"a", b"none"]), Count([b"a"]), Transaction({}, [Get([b"k"])]))
    s.query(
        "scans", Scan(b"", None), Scan(b"", b"a", 1), Scan(b"k", None, 5, False), [8, b"f", None]
    )
    s.query("watches", Follow(b"", None), Follow(b"", 0), Follow(b"a", 2), Follow(b"", 999))
    s.apply("several chunks and segments", *(Put({b"%d" % n: bytes(999)}) for n in range(150)))
    s.query("a watch across them", Follow(b"14", 0))


def objects(s):
    def call(name, *args):
        return schema_of(Museum).methods[name].write_call(args, {})

    def raw(name, **arguments):
        return b"\1" + codec.encode((name, {k: codec.encode(v) for k, v in arguments.items()}))

    times = datetime(2026, 1, 2, 3, 4, 5, 6, UTC), date(1999, 12, 31), timedelta(1, 2, 3)
    scalars = b"\xff", "\xe9\ud800", -(2**70), 0.1, True, Decimal("1.50e3"), UUID(int=7)
    exhibit = Exhibit(Wing.WEST, *scalars, *times, (1, 2), ["a", None], {2: "b", 1: "a"})
    s.apply("the time before most clocks are known", call("visit"))
    s.apply("every kind of value", call("acquire", exhibit))
    s.query("and back", call("catalogue"))
    for title, clocks_ms in [
        ("one fast clock", {0: 2**50}),
        ("clocks go back", {0: 5, 1: 6, 2: 7}),
    ]:
        s.commit(title, s.request("admin", Kind.APPLY, call("visit", 2)), clocks_ms=clocks_ms)
    s.apply("no calls", b"", b"\2" + call("visit")[1:], b"\1\xc1")
    s.apply("no such command", raw("catalogue"), raw("snapshot"), raw("\xe9\n" + "x" * 99))
    s.query("no such query", call("visit"))
    s.apply("wrong parameters", raw("visit", z=[1], y=[1]), raw("acquire"))
    wrong = ["1"], [0], [], [1, 1], [[99, b""]], [[1, b"\1"]], [[16, b"\1"]] * 40, 1
    s.apply("wrong arguments", *(raw("visit", party=tokens) for tokens in wrong))
    s.apply("wrong containers", raw("acquire", exhibit=[1]), raw("survey", lengths=[[19, b""]]))
    s.apply("extreme numbers", call("visit", 10**1000), call("survey", {1: float("nan")}))
    s.apply("many keys", *(call("survey", dict.fromkeys(range(n), 1.0)) for n in (256, 257)))
    for how in ("refuse", "raise", "return text"):
        s.apply(f"a method is to {how}", call("fail", how))


def careless(s):
    s.apply("bad results", b"", b"%d" % (limits.RESULT_BYTES + 1), b"x", b"0", b"2")
    s.query("no queries", b"")


def everything():
    # The true limits, which `surface.txt` pins, would take megabytes of keys to reach.
    few_records, few_clients = {"REQUEST_RECORDS": 3}, {"CLIENTS": 3}
    scenarios = {}
    for name, write, settings in [
        ("executor", executor, {}),
        ("expiry", expiry, few_records),
        ("memory", store, {}),
        ("disk", store, {"app": "disk"}),
        ("large", large, {}),
        ("object", objects, {"app": "object"}),
        ("careless", careless, {"app": "raw"}),
        ("council", changes.governance, {}),
        ("changes", changes.misfits, {}),
        ("sizes", changes.sizes, {"size": 5, "spare": 1, **few_clients}),
        ("epochs", changes.epochs, {}),
        ("threshold", changes.threshold, {"trusted": "none", "size": 4}),
    ]:
        with Script(**settings) as script:
            write(script)
        scenarios[name] = script.scenario
    return scenarios
