"""Arguments and results, and whatever else a client may send."""

import inspect
import math
import sys
from collections import defaultdict
from dataclasses import dataclass, field, make_dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from random import Random
from typing import Annotated, Generic, Literal, NewType, TypedDict, TypeVar
from uuid import UUID, uuid4

import msgspec
import pytest
from msgspec import Meta

from fides_bft import ApplicationError, ConfigError, Rejected, Replicated, command, limits, query
from fides_bft.base import codec
from fides_bft.objects import values
from fides_bft.objects.replicated import schema_of
from fides_bft.objects.scalars import Tagged
from tests.objects.support import CONTEXT, call, echoing, raw_call
from tests.objects.test_snapshots import Cell, Colour, Point, Row, Span

T = TypeVar("T")
HOUR = timedelta(hours=1)


@dataclass
class Wrapped(Generic[T]):
    inner: T


class Options(TypedDict, total=False):
    size: int


class Buy(msgspec.Struct, tag=True):
    count: int


class Sell(msgspec.Struct, tag=True):
    count: int


@dataclass
class Ticket:
    id: UUID = field(default_factory=uuid4)


class Shop(Replicated):
    total: int = 0

    @command
    def add(self, amount: int, /, notes: list[str] = [], *, times: int = 1) -> list[str]:  # noqa: B006
        self.total += amount * times
        notes.append(self.context.client)
        return notes

    @command
    def spoil(self) -> int:
        self.total += 1
        return "text"

    @query
    def value(self) -> int:
        return self.total

    def helper(self) -> int:
        return 1


@pytest.mark.parametrize(
    ("annotation", "sent", "seen"),
    [
        (float, 1, 1.0),
        (float | int, 1, 1),
        (bytes, bytearray(b"x"), b"x"),
        (list[int], (1, 2), [1, 2]),
        (tuple[int, ...], [1], (1,)),
        (tuple[int, str], [1, "\udc80"], (1, "\udc80")),
        (dict[int, float], defaultdict(int, {2: 1, 1: 1}), {2: 1.0, 1: 1.0}),
        (datetime, datetime(2026, 1, 1, tzinfo=timezone(HOUR, "CET")), ...),
        (NewType("Id", int), -(10**30), -(10**30)),
        (Literal["a", 1] | None, 1, 1),
        (Annotated[str, Meta(pattern="^a", description="A name.")], "ab", "ab"),
        (Options, {"size": 1}, {"size": 1}),
        (Buy | Sell, Sell(1), Sell(1)),
        (Wrapped[float], Wrapped(1), Wrapped(1.0)),
        (tuple[Cell, Row, Span, Colour], *[(Cell([1]), Row("a"), Span(1), Colour.RED)] * 2),
    ],
)
def test_a_method_gets_exactly_the_declared_types(annotation, sent, seen):
    seen = sent.replace(tzinfo=timezone(HOUR)) if seen is ... else seen
    assert repr(call(echoing(annotation)(), "echo", sent)) == repr(seen)


@pytest.mark.parametrize(
    ("annotation", "sent", "wanted"),
    [
        (int, "1", "int"),
        (int, True, "int"),
        (int, 1.0, "int"),
        (float, 10**400, "float"),
        (str | None, b"", "str | None"),
        (list[str], "abc", "list[str]"),
        (tuple[int, int], (1,), "tuple[int, int]"),
        (dict[str, tuple[int, ...]], {"a": ["b"]}, "dict[str, tuple[int, ...]]"),
        (Literal[1, "a"], True, "'a' | 1"),
        (Options, {"colour": 1}, "Options"),
        (Point, Point("x"), "Point"),
        (Colour, 1, "Colour"),
    ],
)
def test_a_wrong_type_is_refused_by_the_client_and_again_by_the_replica(annotation, sent, wanted):
    cls, reason = echoing(annotation), f"echo(): `value` must be {wanted}"
    with pytest.raises(TypeError) as mistake:
        call(cls(), "echo", sent)
    with pytest.raises(Rejected) as refusal:
        cls().apply(raw_call("echo", value=values.encode(sent, schema_of(cls).catalogue)), CONTEXT)
    assert str(mistake.value).startswith(reason) and str(refusal.value) == reason


@pytest.mark.parametrize(
    ("annotation", "sent", "reason"),
    [
        (Annotated[int, Meta(gt=0, le=9)], 0, r"must be int \(gt=0, le=9\)"),
        (Annotated[int, Meta(multiple_of=5)], 7, "multiple_of=5"),
        (list[Annotated[str, Meta(max_length=1)]], ["ab"], r"list\[str \(max_length=1\)\]"),
        (Annotated[datetime, Meta(tz=True)], datetime(2026, 1, 1), "tz=True"),
        (float | None, math.nan, "not finite"),
        (list[float], [math.inf], "not finite"),
        (Decimal, Decimal("sNaN"), "not finite"),
        (Decimal, Decimal("1E+999999"), "1000 digits"),
        (int, -(10**1000), "1000 digits"),
        # Each is a letter or a digit to some versions of Python, and not to others.
        (Annotated[str, Meta(pattern=r"\w")], "\U00011f04\U00010570", "pattern"),
        (Annotated[str, Meta(pattern=r"\d")], "\U00011f50\U00016ac0", "pattern"),
        # The length is checked first, so that it bounds the work.
        (Annotated[list[float], Meta(max_length=1)], [math.inf] * 2, "max_length=1"),
        (Annotated[dict[int, float], Meta(max_length=0)], {1: math.inf}, "max_length=0"),
    ],
    ids=range(13),
)
def test_replicas_enforce_constraints_and_refuse_dangerous_numbers(annotation, sent, reason):
    with pytest.raises(Rejected, match=reason):
        call(echoing(annotation)(), "echo", sent)


@pytest.mark.parametrize("kind", [int, Decimal, UUID, tuple[int]])
def test_keys_that_could_be_chosen_to_collide_are_few(kind):
    make = {UUID: lambda n: UUID(int=n), tuple[int]: lambda n: (n,)}.get(kind, kind)
    keys = [make(n * sys.hash_info.modulus) for n in range(limits.OBJECT_KEYS + 1)]
    echo, most = echoing(list[dict[kind, None] | None])(), [dict.fromkeys(keys[1:])]
    assert call(echo, "echo", most) == most
    with pytest.raises(Rejected, match="256 keys that are not text or bytes"):
        call(echo, "echo", [dict.fromkeys(keys)])


def test_keys_of_text_are_not_counted():
    sent = dict.fromkeys(map(str, range(limits.OBJECT_KEYS + 1)))
    assert call(echoing(dict[str, None])(), "echo", sent) == sent


def test_defaults_are_fresh_for_each_call_and_the_context_lasts_for_one():
    shop = Shop()
    assert [call(shop, "add", 2), call(shop, "add", 2, times=3)] == [["client"]] * 2
    assert call(shop, "value") == shop.value() == 8
    with pytest.raises(ConfigError, match="through a cluster"):
        shop.add(1, [])
    with pytest.raises(TypeError, match=r"add\(\): missing"):
        call(shop, "add")


def refusal_of(data, handle=None):
    with pytest.raises(Rejected) as refusal:
        (handle or Shop().apply)(data, CONTEXT)
    return str(refusal.value)


def test_the_wire_format_is_frozen():
    sent = schema_of(Shop).methods["add"].write_call((5,), {})
    assert sent == b"\x01\x92\xa3add\x81\xa6amount\xc4\x02\x91\x05"
    assert Shop().apply(sent, CONTEXT) == b"\x92\x92\x10\xc4\x01\x01\xa6client"
    assert "format 1" in refusal_of(b"\x02" + sent[1:])


def test_only_decorated_methods_are_reachable_and_commands_not_as_queries():
    for name in "helper", "total", "restore", "__init__", "value":
        assert refusal_of(raw_call(name)) == f"Shop has no command '{name}'"
    assert refusal_of(raw_call("spoil"), Shop().query) == "Shop has no query 'spoil'"
    assert refusal_of(raw_call("add")) == "add() needs `amount`"
    # Which characters are printable depends on the version of Python.
    assert refusal_of(raw_call("add", **{"\U0001fae8": b""})).endswith(r"parameter '\U0001fae8'")


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x90",
        b"\x92\x01\x01",
        b"\x91" * 100_000,
        b"\x91\x93\x01\xc4\x09" + b"\x01" * 9 + b"\x91" * 500 + b"\x01",
        b"\xdd\xff\xff\xff\xff",
        b"\x91\xa1\xff",
        b"\x91\xd6\xff\0\0\0\0",
        codec.encode([Tagged(16, b"\x01")] * 100_000 + [1]),
        codec.encode([Tagged(16, b"\xff" * 99)]),
        codec.encode([Tagged(1, b"\x01")]),
        codec.encode([Tagged(23, b"")]),
        codec.encode([Tagged(21, b"Shop")]),
        codec.encode([Tagged(22, b"nothing")]),
        codec.encode([Tagged(5, b"9" * 9999)]),
        codec.encode([Tagged(99, b"")]),
    ],
    ids=range(16),
)
def test_a_malformed_argument_gets_one_refusal_however_little_stack_is_left(data):
    reasons, usual = {refusal_of(raw_call("add", amount=data))}, sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 150)
    try:
        reasons.add(refusal_of(raw_call("add", amount=data)))
    finally:
        sys.setrecursionlimit(usual)
    assert reasons == {"add(): `amount` must be int"}


@pytest.mark.parametrize("text", ["1_0", " 1", "\u0661", "1e3", "+1"])
def test_what_only_a_lenient_parser_takes_is_refused(text):
    data = raw_call("echo", value=codec.encode([Tagged(3, text.encode())]))
    assert "must be Decimal" in refusal_of(data, echoing(Decimal)().apply)


def test_a_clients_keys_are_not_hashed_where_no_dict_was_declared():
    hashed = []

    @dataclass(frozen=True)
    class Key:
        def __hash__(self):
            hashed.append(self)
            return 0

    for tokens in (
        [Tagged(18, b"\x01"), Tagged(21, b"Key"), 1],
        [Tagged(19, b"\x01"), Tagged(21, b"Key")],
    ):
        refusal_of(raw_call("echo", value=codec.encode(tokens)), echoing(Key)().apply)
    assert not hashed


def test_a_client_cannot_make_replicas_run_a_default_factory():
    data = raw_call("echo", value=codec.encode([Tagged(21, b"Ticket")]))
    assert "must be Ticket" in refusal_of(data, echoing(Ticket)().apply)


def test_a_damaged_call_is_refused_or_is_a_sound_one():
    cls = echoing(tuple[Cell, dict[Point, Decimal], Colour, datetime, timedelta, UUID, Options])
    value = Cell([2**64]), {Point(1): Decimal(1)}, Colour.RED, datetime(1, 1, 1), HOUR, UUID(int=1)
    method = schema_of(cls).methods["echo"]
    sound, chance, accepted = method.write_call(((*value, {"size": 1}),), {}), Random(1), 0
    for _ in range(3000):
        data = bytearray(sound)
        data[chance.randrange(len(data))] = chance.randrange(256)
        try:
            method.read_result(cls().apply(bytes(data), CONTEXT))
            accepted += 1
        except Rejected as error:
            assert str(error).isascii()
    assert 0 < accepted < 1500


def test_a_result_of_the_wrong_type_is_the_applications_failure():
    shop = Shop()
    with pytest.raises(TypeError, match="must return int, and gave an unexpected str"):
        call(shop, "spoil")
    assert shop.total == 1


def test_an_old_client_works_after_a_record_gains_a_field():
    old = make_dataclass("Note", [("text", str)])
    new = make_dataclass("Note", [("text", str), ("rank", int, 0)])
    assert call(echoing(new)(), "echo", old("a"), through=echoing(old)) == old("a")
    with pytest.raises(Rejected, match="must be Note"):
        call(echoing(old)(), "echo", new("a", 1), through=echoing(new))
    with pytest.raises(ApplicationError, match="ran, but its result holds an unexpected float"):
        call(echoing(float)(), "echo", 1, through=echoing(int))
