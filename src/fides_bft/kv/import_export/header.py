"""Finding a table's header, which also shows what its delimiter is."""

import csv
import re
from dataclasses import dataclass
from itertools import islice

from fides_bft.kv.import_export.rows import BadLine, Names, Notify, counted, matches, quoted

ESCAPED = "fides_escaped"
"""The column that says `yes` in a row whose key and value are escaped."""

_DELIMITERS = ",;\t|"
_EXCELS_HINT = re.compile(r'"?sep=([^"\r\n])', re.IGNORECASE)
_LINE_END = re.compile(r"\r\n?|\n")
_QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Header:
    end: int
    """The line on which it ends."""
    delimiter: str
    is_spaced: bool
    """Whether the file has a space after each delimiter."""
    cells: list[str]
    """Up to the last that has a name."""
    key: int
    value: int
    escaped: int | None


def find(head: list[str], names: Names, notify: Notify) -> Header:
    hint = _EXCELS_HINT.match(head[0])
    delimiters = (hint[1] if hint else "") + _DELIMITERS
    for index in range(len(head)):
        for delimiter in delimiters:
            cells = _cells(head[index:], delimiter)
            if all(matches(name, cells) for name in names):
                _tell_of_rows(head[bool(hint) : index], delimiter, index, notify)
                return _header(head, index, delimiter, names)
    rows = [max((_filled(line, each) for each in delimiters), key=len) for line in head]
    widest = max(rows, key=len)
    # A lone cell is not shown: this could be a key file, given by mistake.
    found = f"found {quoted(', '.join(widest))}" if len(widest) > 1 else "found no columns"
    raise BadLine(
        rows.index(widest) + 1,
        f"expected a header with {quoted(names.key)} and {quoted(names.value)}, but {found}:"
        " add one, or name the columns with --key and --value",
    )


def _cells(lines: list[str], delimiter: str) -> list[str]:
    """Those of the first row."""
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " "), [])
    except csv.Error:
        return []


def _filled(line: str, delimiter: str) -> list[str]:
    return [cell for cell in _cells([line], delimiter) if cell.strip()]


def _tell_of_rows(above: list[str], delimiter: str, index: int, notify: Notify) -> None:
    """A title needs no word, but what could be data does."""
    if count := sum(len(_filled(line, delimiter)) > 1 for line in above):
        notify(f"the header is on line {index + 1}: skipped {counted(count, 'row')} above it")


def _header(head: list[str], index: int, delimiter: str, names: Names) -> Header:
    cells = _cells(head[index:], delimiter)
    while not cells[-1].strip():
        cells.pop()
    key, value, escaped = found = [matches(name, cells) for name in (*names, ESCAPED)]
    for places in found:
        if len(places) > 1:
            raise BadLine(
                index + 1, f"two columns are named {quoted(cells[places[0]])}: rename one"
            )
    end = index + 1 + len(_LINE_END.findall(",".join(cells)))
    # Spaces are data, unless both the header and the first row have one after every delimiter.
    spaced = [head[index], *islice(filter(str.strip, head[end:]), 1)]
    is_spaced = all(_is_spaced(line, delimiter) for line in spaced)
    return Header(end, delimiter, is_spaced, cells, key[0], value[0], next(iter(escaped), None))


def _is_spaced(line: str, delimiter: str) -> bool:
    later = _QUOTED.sub("x", line.rstrip("\r\n")).split(delimiter)[1:]
    return any(later) and all(cell.startswith(" ") for cell in later if cell)
