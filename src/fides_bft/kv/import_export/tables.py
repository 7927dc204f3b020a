"""CSV and TSV, quoted as spreadsheets do it."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain

from fides_bft import limits
from fides_bft.kv.import_export import cells, header
from fides_bft.kv.import_export.header import ESCAPED, Header
from fides_bft.kv.import_export.rows import BadLine, Names, Notify, Pair, Row, quoted

_YES = "yes"
_QUOTING = 'put the cell in quotes, and write each quote inside it as ""'


def write(pairs: Iterable[Pair], names: Names, delimiter: str) -> Iterator[bytes]:
    """`pairs` is read twice, since the third column is there only if some row needs it."""
    escaper = cells.Escaper(delimiter)

    def needs_mark(key: str, value: str) -> bool:
        # Unmarked, it could pass for an empty row, or for a second header.
        is_odd = not key.strip() or (key, value) == names
        return is_odd or bool(escaper.is_needed(key) or escaper.is_needed(value))

    def texts() -> Iterator[tuple[str, str]]:
        for key, value in pairs:
            yield key.decode(errors="surrogateescape"), value.decode(errors="surrogateescape")

    line = csv.writer(_Encoded(), delimiter=delimiter, lineterminator="\n").writerow
    if not any(needs_mark(*pair) for pair in texts()):
        yield from map(line, chain([names], texts()))
        return
    yield line([*names, ESCAPED])
    for pair in texts():
        yield line([*map(escaper.escape, pair), _YES] if needs_mark(*pair) else [*pair, ""])


class _Encoded:
    """A file for `csv.writer`, whose `writerow` returns whatever this does."""

    def write(self, line: str) -> bytes:
        return line.encode()


def read(head: list[str], rest: Iterable[str], names: Names, notify: Notify) -> Iterator[Row]:
    """The header must be in `head`."""
    csv.field_size_limit(limits.IMPORT_ROW_CHARS)
    top = header.find(head, names, notify)
    if top.is_spaced:
        notify("a space follows each delimiter, so spaces before a cell are not imported")
    repeated = False
    for number, row in _records(chain(head[top.end :], rest), top):
        if not "".join(row).strip().strip("\x1a"):  # DOS ended a file with Ctrl-Z.
            continue
        if row == top.cells and not repeated:
            repeated = True
            notify(f"line {number} repeats the header, and is taken as a row")
        try:
            yield *_pair(row, top), number
        except ValueError as error:
            raise BadLine(number, str(error)) from None


def _records(lines: Iterable[str], top: Header) -> Iterator[tuple[int, list[str]]]:
    """Each with the line on which it begins."""
    number, size_chars = top.end + 1, 0

    def bounded() -> Iterator[str]:
        nonlocal size_chars
        for line in lines:
            size_chars += len(line)
            if size_chars > limits.IMPORT_ROW_CHARS:
                limit = f"the limit of {limits.IMPORT_ROW_CHARS} characters"
                raise BadLine(number, f"the row is over {limit}: is a quote left open?")
            yield line

    reader = csv.reader(
        bounded(), delimiter=top.delimiter, skipinitialspace=top.is_spaced, strict=True
    )
    try:
        for row in reader:
            yield number, row
            number, size_chars = top.end + reader.line_num + 1, 0
    except csv.Error:
        raise BadLine(number, f"a quote is left open, or text follows it: {_QUOTING}") from None


def _pair(row: list[str], top: Header) -> Pair:
    width = len(top.cells)
    if len(row) > width and "".join(row[width:]).strip():
        raise ValueError(
            f"it has more cells than the header: if one holds {top.delimiter!r}, put it in quotes"
        )
    if len(row) <= (last := max(top.key, top.value)):
        raise ValueError(
            f"it ends before the column {quoted(top.cells[last])}: add a {top.delimiter!r} for"
            " each empty cell, or remove the line"
        )
    key, value = row[top.key], row[top.value]
    if top.escaped is not None and top.escaped < len(row) and (mark := row[top.escaped].strip()):
        if mark.lower() != _YES:
            raise ValueError(f"{ESCAPED} must be {_YES} or empty, and not {quoted(mark)}")
        return cells.unescape(key), cells.unescape(value)
    if not key:
        raise ValueError(
            f"its {quoted(top.cells[top.key])} is empty: fill it in, or remove the row"
        )
    return key.encode(), value.encode()
