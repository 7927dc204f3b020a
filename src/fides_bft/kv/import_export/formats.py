"""Choosing a format, and reading or writing it."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import PurePath

from fides_bft import limits
from fides_bft.kv.import_export import cells, jsonl, tables
from fides_bft.kv.import_export.header import ESCAPED
from fides_bft.kv.import_export.rows import BadLine, Names, Notify, Pair, Row, folded

_DELIMITERS = {"csv": ",", "tsv": "\t"}
_EXTENSIONS = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
}
_JSON = re.compile(r'\s*(\[\s*)?(\{\s*["}]|\]|\Z)')


def by_extension(path: PurePath) -> str | None:
    return _EXTENSIONS.get(path.suffix.lower())


def are_distinct(names: Names) -> bool:
    """From each other, and from the names that the formats add."""
    taken = ["", ESCAPED, *(folded(name) + end for name in names for end in ("", jsonl.BASE64))]
    return len(set(taken)) == len(taken)


def are_plain(names: Names) -> bool:
    """Whether a header can hold them, since it is never escaped."""
    return not any(map(cells.Escaper("\t").is_needed, names))


def write(pairs: Iterable[Pair], form: str, names: Names) -> Iterator[bytes]:
    """The file's lines. `pairs` may be read more than once."""
    if form == "jsonl":
        return jsonl.write(pairs, names)
    return tables.write(pairs, names, _DELIMITERS[form])


def read(lines: Iterator[str], form: str | None, names: Names, notify: Notify) -> Iterator[Row]:
    """Rows that the store would accept. With no `form`, the content decides."""
    head, size_chars = [], 0
    for line in islice(lines, limits.IMPORT_HEAD_LINES):
        head.append(line)
        if (size_chars := size_chars + len(line)) > limits.IMPORT_HEAD_BYTES:
            break
    else:
        if len(head) < limits.IMPORT_HEAD_LINES and not "".join(head).strip():
            return
    if form == "jsonl" or (form is None and _JSON.match("".join(head))):
        rows = jsonl.read(chain(head, lines), names)
    else:
        rows = tables.read(head, lines, names, notify)
    for row in rows:
        key, value, number = row
        if len(key) > limits.KEY_BYTES:
            raise _too_long(number, "key", key, limits.KEY_BYTES)
        if len(value) > limits.VALUE_BYTES:
            raise _too_long(number, "value", value, limits.VALUE_BYTES)
        yield row


def _too_long(line: int, what: str, data: bytes, limit_bytes: int) -> BadLine:
    return BadLine(line, f"a {what} of {len(data)} bytes is over the limit of {limit_bytes}")
