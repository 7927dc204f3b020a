"""An export imports back identically, and no spreadsheet finds a formula in it."""

import csv
import io
import json
import unicodedata

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from fides_bft import limits
from tests.import_export.support import encoded, read, written

PIECES = [
    *"=+-@\uff1d\uff0b\uff0d\uff20,;|\t\r\n\0\x1a \xa0\u3000\u200b\ufeff\u2028\x85\"'\\aé0{[",
    *["\r\n", "\\x41", "\\t", "\\=", "key", "value", "fides_escaped", "yes", "sep=;", "1+1"],
]
TRICKY = st.lists(st.sampled_from([*map(str.encode, PIECES), b"\xff", b"\xc3"]), max_size=5)
DATA = TRICKY.map(b"".join) | st.binary(max_size=8) | st.text(max_size=5).map(str.encode)
PAIRS = st.dictionaries(DATA, DATA, max_size=5)
DELIMITERS = {"csv": ",", "tsv": "\t"}

seeded = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)


def table(data, delimiter):
    return list(csv.reader(io.StringIO(data.decode(), newline=""), delimiter=delimiter))


def check_round_trip(pairs):
    for form in ("jsonl", "csv", "tsv"):
        assert read(written(pairs, form)) == (pairs, [])


def check_no_formula(pairs):
    for form, own in DELIMITERS.items():
        for delimiter in ",;\t":
            for row in table(written(pairs, form), delimiter):
                for cell in row:
                    assert delimiter != own or not cell.startswith(("\t", "\r"))
                    shown = unicodedata.normalize("NFKC", cell).lstrip()
                    assert not shown.startswith(tuple("=+-@")), (form, delimiter)


def check_saved_again(pairs):
    for delimiter, encoding, quoting in [(";", "utf-8-sig", 0), ("\t", "utf-16", csv.QUOTE_ALL)]:
        saved = io.StringIO()
        rows = [[*row, "", ""] for row in table(written(pairs, "csv"), ",")]
        csv.writer(saved, delimiter=delimiter, quoting=quoting).writerows(rows)
        assert read(saved.getvalue().encode(encoding)) == (pairs, [])


@seeded
@given(PAIRS)
@example({})
@example({b"": b""})
@example({b"key": b"value", b" ": b" "})
@example({b"\x1a": b"", b"a": b'x;"=1\n=2,=3'})
def test_any_pairs_come_back_and_none_is_a_formula(pairs):
    check_round_trip(pairs)
    check_no_formula(pairs)
    check_saved_again(pairs)


def test_every_two_awkward_pieces_together():
    texts = [first + second for first in PIECES for second in PIECES]
    pairs = encoded({text: f"{text}=1" for text in texts} | {f"{text}-": text for text in texts})
    check_round_trip(pairs)
    check_no_formula(pairs)


def test_the_largest_pair_comes_back_in_its_longest_spelling():
    pairs = {b"\1" * limits.KEY_BYTES: b"\1" * limits.VALUE_BYTES}
    for form in ("jsonl", "csv"):
        assert read(written(pairs, form), form) == (pairs, [])


@pytest.mark.parametrize("form", ["jsonl", "csv", "tsv"])
def test_the_columns_can_be_named(form):
    pairs, names = {b"a": b"\xff", b"Part no": b"price; net"}, ("Part no", "price; net")
    assert read(written(pairs, form, names), names=names) == (pairs, [])


def test_plain_text_is_exported_as_two_plain_columns():
    pairs = {"it's": "C:\\new", "b": ' [1,-2] "é"\nmore ', "c": ""}
    rows = table(written(encoded(pairs), "csv"), ",")
    assert rows == [["key", "value"], *map(list, sorted(pairs.items()))]


def test_only_the_rows_that_need_it_are_escaped():
    pairs = {b"a": b"C:\\new", b"b": b"=A1\\", b"b'": b"'b'", b"c": b"\xff\0\xc3\xa9\t\r"}
    assert written(pairs, "csv").decode().splitlines() == [
        "key,value,fides_escaped",
        r"a,C:\new,",
        r"b,\=A1\\,yes",
        r"b',\'b',yes",
        r"c,\xff\x00é\t\r,yes",
    ]


def test_json_lines_has_text_where_it_can_and_base64_elsewhere():
    lines = written({"é\u2028".encode(): b"", b"\xff": b"\xfe"}, "jsonl").decode().splitlines()
    assert list(map(json.loads, lines)) == [
        {"key": "é\u2028", "value": ""},
        {"key_base64": "/w==", "value_base64": "/g=="},
    ]
