"""Files as people save them, and as they get them wrong."""

import gzip
import io

import pytest

from fides_bft import limits
from fides_bft.kv.import_export import formats, lines
from fides_bft.kv.import_export.rows import BadLine, Names
from tests.import_export.support import encoded, read

PAIRS = encoded({"a": "Zoë", "b": "1,5"})
CSV = 'key,value\na,Zoë\nb,"1,5"\n'
JSONL = '{"key": "a", "value": "Zoë"}\n{"key": "b", "value": "1,5"}\n'


@pytest.mark.parametrize("text", [CSV, JSONL], ids=["csv", "jsonl"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n", "\n \n"])
def test_any_unicode_and_any_line_ends(text, end):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert read(text.replace("\n", end).rstrip().encode(encoding)) == (PAIRS, [])


@pytest.mark.parametrize(
    "text",
    [
        "key;value\na;Zoë\nb;1,5\n",
        "key\tvalue\na\tZoë\nb\t1,5\n",
        "sep=;\nkey;value\na;Zoë\nb;1,5\n",
        "sep=^\nkey^value\na^Zoë\nb^1,5\n",
        'Stock of the 5" shelf;;\n;;\nKEY;Value;\na;Zoë;\n;;\nb;1,5;\n\x1a',
        '"An open quote\n' + CSV,
        "[Draft]\n" + CSV,
        ' Key , VALUE \na,Zoë\nb,"1,5"\n',
        ' "key" , "value" \na,Zoë\nb,"1,5"\n',
        ',value,"a\nnote",key\n0,Zoë,x,a\n1,"1,5",,b\n',
        "Key;key;value\nx;a;Zoë\ny;b;1,5\n",
        '{"Value": "Zoë", "KEY": "a", "more": [1]}\n\ufeff{"key_base64": "Yg==", "value": "1,5"}',
    ],
)
def test_any_layout(text):
    assert read(text) == (PAIRS, [])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_with_no_mark_under_a_title_that_is_not_latin(encoding):
    data = f"在庫\n{CSV}".encode(encoding)
    assert read(data) == read(data, encoding="UTF-16") == (PAIRS, [])


def test_another_programs_cells_are_taken_literally():
    pairs = {"'=a": "'=1", "\\=b": "\\x41\\", " c ": " 007 ", "#d": '5" disk\0', "e": "=1+1"}
    text = "key,value\n" + "".join(f"{key},{value}\n" for key, value in pairs.items())
    assert read(text + 'f,"1\r\n\r\n2"\n') == (encoded(pairs | {"f": "1\r\n\r\n2"}), [])


def test_json_values_keep_their_source_text():
    sources = ["1.10", "1E400", "-0", "123456789012345678901234567890", "true", '{"a": [1, null]}']
    text = "".join(f'{{"id": {n}, "doc": {source} }}\n' for n, source in enumerate(sources))
    pairs = encoded({str(n): source for n, source in enumerate(sources)})
    assert read(text, names=("id", "doc")) == (pairs, [])


@pytest.mark.parametrize(
    ("text", "pairs", "notice"),
    [
        ("key,value\na,1\nb,2\na,3\na,4\n", {"a": "4", "b": "2"}, "2 rows gave way to a later"),
        ("key,value\na,1\n\na,3\n", {"a": "3"}, "line 2 did to line 4 for 'a'"),
        ("z,9\nkey,value\na,1\n", {"a": "1"}, "header is on line 2: skipped 1 row above"),
        ("key,value\nkey,value\n", {"key": "value"}, "line 2 repeats the header"),
        ('key, value\na, "1,5"\n', {"a": "1,5"}, "spaces before a cell are not imported"),
    ],
)
def test_a_choice_is_never_silent(text, pairs, notice):
    found, [told] = read(text)
    assert found == encoded(pairs)
    assert notice in told


@pytest.mark.parametrize(
    "value",
    ["Zoë Müller", "informações", "„Gruß“ \u2013 5 €", "«\xa0café\xa0» à 20 °C", "¿Qué? £5 m³"],
)
def test_western_text_in_its_code_page_is_read_with_a_notice(value):
    pairs, [notice] = read(f"key;value\na;{value}\n".encode("cp1252"))
    assert pairs == encoded({"a": value})
    assert all(part in notice for part in ("Windows-1252", "line 2", "--encoding"))


@pytest.mark.parametrize(
    ("value", "encoding"),
    [
        ("Привет", "cp1251"),
        ("да", "koi8-r"),
        ("Αθήνα", "cp1253"),
        ("日本", "shift_jis"),
        ("テスト", "shift_jis"),
        ("北京", "gbk"),
        ("서울", "cp949"),
        ("Wałęsa", "cp1250"),
        ("Dvořák", "cp1250"),
        ("Beşiktaş", "cp1254"),
        ("Köln", "cp850"),
        ("café", "mac-roman"),
    ],
)
def test_another_code_page_must_be_named(value, encoding):
    data = f"key,value\na,1\nb,{value}\n".encode(encoding)
    with pytest.raises(BadLine, match=r"line 3: .*--encoding"):
        read(data)
    assert read(data, encoding=encoding) == (encoded({"a": "1", "b": value}), [])


def test_a_mark_outranks_the_option():
    assert read(CSV.encode("utf-8-sig"), encoding="cp1251") == (PAIRS, [])


MANY = b"key,value\n" + b"some key,some value\n" * 5000

MISTAKES = [
    (b"key,value\na,caf\xe9\nb,Zo\xc3\xab\n", "line 2: it is not UTF-8, though line 3 is"),
    (b"key,value\na,Zo\xc3\xab\nb,caf\xe9\n", "line 3: it is not UTF-8, though line 2 is"),
    (b"key,value\na,Zo\xc3\xab caf\xe9\n", "line 2: it is not UTF-8.*--encoding"),
    (b"\xef\xbb\xbf" + MANY + b"a,\xe9\n", "line 5002: it is not utf-8"),
    (CSV.encode("utf-16")[:-1], "line 3: it is not utf-16"),
    (gzip.compress(CSV.encode(), mtime=0), "compressed"),
    (b"PK\3\4", "save the sheet as CSV"),
    ("Title\nid,name\n1,x\n", "line 2: expected a header.*'id, name'.*--key and --value"),
    ("fides-secret-key 1 00ff\n", "line 1: expected a header .* but found no columns: add"),
    ("key,value,value\n", "line 1: two columns are named 'value'"),
    ('Title\nkey,value\na,"1\n2"\n\nb\n', "line 6: it ends before the column 'value'"),
    ("key,value,,\na,1,5,\n", "line 2: it has more cells than the header"),
    ("key,value\n,1\n", "line 2: its 'key' is empty"),
    ('key,value\na,"1\nb,2\n', "line 2: a quote is left open"),
    ('key,value\na,"1\nb,"2"\n', "line 2: a quote is left open"),
    ("key,value,fides_escaped\na,\\q,yes\n", "line 2: .* backslash before 'q'"),
    ("key,value,fides_escaped\na,\\é,yes\n", "line 2: .* backslash before 'é'"),
    ("key,value,fides_escaped\na,1\\,yes\n", "line 2: .* backslash before ''"),
    ("key,value,fides_escaped\na,1,5\n", "line 2: fides_escaped must be yes or empty"),
    (f"key,value\n{'é' * 2049},\n", "line 2: a key of 4098 bytes is over the limit of 4096"),
    (f"key,value\na,{'x' * (limits.VALUE_BYTES + 1)}", "line 2: a value of 1048577 bytes"),
    ('[\n  {"key": "a", "value": "1"}\n]', "line 1: this is an array.*jq"),
    ('{\n  "key": "a", "value": "1"\n}', "line 1: each object must be on one line"),
    (JSONL + '{"key": "c", "val', "line 3: this is not one JSON object"),
    (JSONL + "7", "line 3: this is not one JSON object"),
    ('{"key": "a", "value": ' + "[" * 100_000, "line 1: this is not one JSON object"),
    (JSONL + '{"key": "c"}', "line 3: there is no field 'value' among 'key'"),
    ('{"key": "a", "value": null}', "line 1: 'value' is null"),
    ('{"key": true, "value": ""}', "line 1: 'key' must be a string or a number"),
    ('{"key": "a", "value": "\\ud800"}', "line 1: "),
    ('{"key": "a", "value_base64": "a!=="}', "line 1: 'value_base64' is not base64"),
    ('{"key": "a", "value_base64": 1234}', "line 1: 'value_base64' is not base64"),
    ('{"key": "a", "value": "", "value_base64": ""}', "line 1: it has both"),
]


@pytest.mark.parametrize(("data", "cause"), MISTAKES, ids=[cause for _, cause in MISTAKES])
def test_a_mistake_is_named_by_its_line(data, cause):
    with pytest.raises(BadLine, match=cause):
        read(data)


class Endless(io.RawIOBase):
    def __init__(self, start, filler):
        self.start, self.filler, self.read_bytes = start, filler, 0

    def read(self, size):
        data, self.start = (self.start + self.filler * (size // len(self.filler) + 1))[:size], b""
        self.read_bytes += size
        assert self.read_bytes < 2 * limits.IMPORT_ROW_CHARS
        return data


@pytest.mark.parametrize("filler", [b"x", b"x" * 1023 + b"\n"], ids=["line", "quoted cell"])
def test_a_row_that_never_ends_is_given_up(filler):
    text = lines.read(Endless(b'key,value\na,"', filler), None, print, lambda done: None)
    with pytest.raises(BadLine, match=f"line 2: .* limit of {limits.IMPORT_ROW_CHARS}"):
        list(formats.read(text, None, Names(), print))


def test_only_text_encodings_can_be_named():
    assert all(map(lines.is_encoding, ["cp1251", "Shift-JIS", "utf-16", "latin1"]))
    assert not any(map(lines.is_encoding, ["", "ansi?", "base64", "rot13", "idna", "undefined"]))
