"""A restored object is the same as one that never stopped, in any process and after an upgrade."""

import enum
import math
import os
import struct
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal, localcontext
from typing import NamedTuple
from uuid import UUID

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fides_bft import ApplicationError, ConfigError, Replicated, limits
from tests.objects.support import holding, restored


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


@dataclass
class Cell:
    items: list[int] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Point:
    x: int


class Row(msgspec.Struct, rename="upper", array_like=True):
    name: str


class Span(NamedTuple):
    start: int
    end: int = 0


class Anything(Replicated):
    """Tests put what they like in `held`. The other field declares the classes."""

    held: int = 0
    declared: tuple[Colour, Cell, Point, Row, Span] | None = None


def keeping(value):
    instance = Anything()
    instance.held = value
    return instance


def snapshot_of(value):
    return list(keeping(value).freeze())


LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**70), 2**70),
    st.floats(),
    st.text(st.characters(exclude_categories=()), max_size=4),
    st.binary(max_size=4),
    st.decimals(allow_nan=False),
    st.uuids(),
    st.dates(),
    st.timedeltas(),
    st.datetimes(timezones=st.sampled_from([None, UTC, timezone(-timedelta(seconds=1.5))])),
    st.sampled_from([Colour.RED, Point(1), Span(1), 2**63, -(2**63), -(2**63) - 1, "\ud800"]),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(LEAVES, inner, max_size=3)
        | st.builds(Cell, inner)
        | st.builds(Row, inner)
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(VALUES)
def test_a_value_comes_back_with_its_own_types_and_order_whatever_was_declared(value):
    copy = restored(keeping(value))
    assert repr(copy.held) == repr(value)
    assert list(copy.freeze()) == snapshot_of(value)


def test_the_format_is_frozen():
    shared, moment = [1], datetime(2026, 1, 2, 3, 4, 5, 6, UTC)
    value = [None, True, 1.5, "a", b"b", 2**64, Decimal("1.50"), UUID(int=1), moment]
    value += [date(2026, 1, 2), timedelta(1), {"k": (shared, shared)}, {2, 1}, Colour.RED, Point(3)]
    frozen = [
        b"fides object 1\n\x92\xa8declared\xa4held",
        bytes.fromhex(
            "dc0019c09210c4010fc0c3cb3ff8000000000000a1619200c401629201c4090100000000000000009203"
            "c404312e35309204c410000000000000000000000000000000019205c414323032362031203220332034"
            "20352036203020309206c40832303236203120329207c40b38363430303030303030309212c40101a16b"
            "9211c401029210c40101019217c4009213c4010201029216c40a436f6c6f7572205245449215c407506f"
            "696e74207803"
        ),
    ]
    assert snapshot_of(value) == frozen
    instance = Anything()
    instance.restore(frozen)
    assert instance.held == value


def test_what_is_in_two_places_is_still_one_thing():
    cell = Cell([1])
    first, (second,), items, other = restored(keeping([cell, (cell,), cell.items, Cell([1])])).held
    assert first is second and items is first.items and other is not first


def test_sharing_what_cannot_change_makes_no_difference():
    point, pair = Point(1), (1, 2)
    apart = [Point(1), Point(1), tuple(range(1, 3)), tuple(range(1, 3))]
    assert snapshot_of([point, point, pair, pair]) == snapshot_of(apart)


def test_neither_the_processor_nor_the_threads_settings_show():
    (other_nan,) = struct.unpack(">d", bytes.fromhex("fff8000000000001"))
    assert snapshot_of(other_nan) == snapshot_of(math.nan)
    usual = snapshot_of(Decimal("1.23456E+30"))
    with localcontext(capitals=0, prec=2):
        assert snapshot_of(Decimal("1.23456E+30")) == usual
        assert restored(keeping(Decimal("1.23456E+30"))).held.as_tuple().digits == (
            1,
            2,
            3,
            4,
            5,
            6,
        )


def test_sets_are_written_alike_under_another_hash_seed():
    value = "{(None, name) for name in 'abcdefgh'} | {*'abcdefgh'}"
    script = (
        "import fides_bft\nclass Box(fides_bft.Replicated):\n held: set[str] = set()\n"
        f"box = Box(); box.held = {value}; print(list(box.freeze()))"
    )
    seed = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, text=True
    )
    box = holding(set[str], set())()
    box.held = eval(value)
    assert printed.strip() == str(list(box.freeze()))
    assert restored(box).held == box.held


def test_instances_do_not_share_defaults():
    cls = holding(dict[str, list[int]], {"a": []})
    cls().held["a"].append(1)
    assert cls().held == {"a": []}


def test_a_large_state_is_cut_into_small_chunks_and_frozen_at_the_call():
    instance = keeping({"one key": [Cell([n, n]) for n in range(5000)], "b": [b"x" * 999] * 500})
    before, view = repr(instance.held), instance.freeze()
    instance.held["one key"][-1].items.clear()
    chunks, copy = list(view), Anything()
    assert len(chunks) > 10 and max(map(len, chunks)) < 2 * limits.OBJECT_CHUNK_BYTES
    copy.restore(iter(chunks))
    assert repr(copy.held) == before


def circle():
    items = []
    items.append(items)
    return items


def with_extra():
    cell = Cell()
    cell.cache = 1
    return cell


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (object(), "type object"),
        (defaultdict(int), "type defaultdict"),
        (type("Cell", (Cell,), {})(), "type Cell"),
        (enum.Enum("Colour", "RED").RED, "type Colour"),
        (circle(), "holds itself"),
        (with_extra(), "undeclared attribute `cache`"),
        (datetime(2026, 1, 1, tzinfo=timezone(timedelta(hours=1), "CET")), "named zone"),
    ],
)
def test_what_would_not_come_back_the_same_fails_the_snapshot(value, reason):
    with pytest.raises(ApplicationError, match=rf"Anything\.held holds .*{reason}"):
        snapshot_of([value])


def test_an_attribute_that_is_not_declared_cannot_be_kept():
    instance = Anything()
    with pytest.raises(AttributeError, match=r"would lose Anything\.cache"):
        instance.cache = 1
    with pytest.raises(AttributeError, match="cannot be deleted"):
        del instance.held
    vars(instance)["cache"] = 1
    with pytest.raises(ApplicationError, match=r"would lose Anything\.cache"):
        instance.freeze()


def cells(*fields, **options):
    return holding(list[make_dataclass("Cell", fields, **options)], [])


def test_fields_can_be_added_and_reordered_and_a_record_frozen():
    old = holding(list[Cell], [])()
    old.held = [Cell([1])] * 2

    class New(cells(("note", str, "none"), ("items", list[int], None), frozen=True)):
        added: int = 7

    new = restored(old, New)
    assert (new.added, [vars(cell) for cell in new.held]) == (
        7,
        [{"note": "none", "items": [1]}] * 2,
    )


@pytest.mark.parametrize(
    ("cls", "reason"),
    [
        (type("Box", (Replicated,), {}), "the field `held`"),
        (cells(), "a Cell with `items`"),
        (cells(("items", list[int]), ("note", str)), "a Cell without `note`"),
        (holding(int, 0), "a Cell, which no annotation declares"),
    ],
)
def test_an_upgrade_that_would_lose_or_invent_data_is_refused(cls, reason):
    old = holding(list[Cell], [Cell()])()
    with pytest.raises(ConfigError, match=reason):
        restored(old, cls)


def test_another_format_and_a_short_snapshot_are_refused():
    head, *rest = snapshot_of(1)
    with pytest.raises(ConfigError, match="newer release"):
        Anything().restore([head.replace(b"object 1", b"object 2"), *rest])
    with pytest.raises(ConfigError, match="less than"):
        Anything().restore([head])
