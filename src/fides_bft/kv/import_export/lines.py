"""A stream of bytes as lines of text, in one pass, whatever its encoding and line ends."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from fides_bft import limits
from fides_bft.cluster import charsets
from fides_bft.kv.import_export.rows import BadLine, Notify, quoted

_NOT_TEXT = {
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "a workbook or an archive: save the sheet as CSV",
    (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ"): "compressed: unpack it first",
}
_REMEDY = (
    "name its encoding, such as --encoding cp1251 (Cyrillic), cp1250 (Central European),"
    " cp1252 (Western), cp850 (DOS), mac_roman or shift_jis"
)

# A decoder works ahead of the lines, so its own error could not say which one is at fault.
_LEAVE_MARK = "fides-leave-mark"
codecs.register_error(_LEAVE_MARK, lambda error: ("\udcff", getattr(error, "end", 0)))


def is_encoding(name: str) -> bool:
    try:
        b"text".decode(name, _LEAVE_MARK)
    except (LookupError, ValueError):
        return False
    return True


def read(
    file: BinaryIO, encoding: str | None, notify: Notify, advance: Callable[[int], None]
) -> Iterator[str]:
    """Each line with its end. `advance` hears how many bytes have been read."""
    head = file.read(limits.IMPORT_HEAD_BYTES)
    for starts, what in _NOT_TEXT.items():
        if head.startswith(starts):
            raise BadLine(1, f"this is not text, but {what}")
    if encoding and codecs.lookup(encoding).name in ("utf-16", "utf-32"):  # They demand a mark.
        order = (charsets.unmarked_utf_16(head) or "le")[-2:]
        encoding = f"{codecs.lookup(encoding).name}-{order}"
    known = charsets.marked(head) or encoding or charsets.unmarked_utf_16(head)
    stream = io.BufferedReader(_Rejoined(head, file, advance), limits.IMPORT_HEAD_BYTES)
    errors = _LEAVE_MARK if known else "surrogateescape"
    text = io.TextIOWrapper(stream, known or "utf-8", errors, newline="")
    guess = _Guess(notify)
    for number, line in enumerate(iter(lambda: text.readline(limits.IMPORT_ROW_CHARS + 1), ""), 1):
        if len(line) > limits.IMPORT_ROW_CHARS:
            raise BadLine(number, f"it is over the limit of {limits.IMPORT_ROW_CHARS} characters")
        if not line.isascii():
            if not known:
                line = guess.reread(line, number)
            elif charsets.UNDECODED.search(line):
                raise BadLine(number, f"it is not {known}: mend it, or check --encoding")
        yield line.removeprefix("\ufeff") if number == 1 else line


class _Guess:
    """The first line that is not ASCII decides between UTF-8 and the legacy code page."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._first: dict[bool, int] = {}
        """The first line of each kind, by whether it is UTF-8."""

    def reread(self, line: str, number: int) -> str:
        undecoded = charsets.UNDECODED.search(line)
        self._first.setdefault(not undecoded, number)
        if len(self._first) > 1:
            raise BadLine(
                self._first[False],
                f"it is not UTF-8, though line {self._first[True]} is: mend it, or {_REMEDY}",
            )
        if not undecoded:
            return line
        if (text := charsets.as_legacy(line)) is None:
            raise BadLine(
                number, f"it is not UTF-8, and looks wrong as {charsets.LEGACY}: {_REMEDY}"
            )
        if number == self._first[False]:
            sample = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)[0]
            self._notify(
                f"this is not UTF-8, so it is read as {charsets.LEGACY}, in which line {number}"
                f" has {quoted(sample)}. If that is wrong, give --encoding"
            )
        return text


class _Rejoined(io.RawIOBase):
    """A stream with its head put back, since a pipe cannot be wound back."""

    def __init__(self, head: bytes, rest: BinaryIO, advance: Callable[[int], None]) -> None:
        self._head, self._rest, self._advance = io.BytesIO(head), rest, advance
        self._done_bytes = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        self._done_bytes += len(data)
        self._advance(self._done_bytes)
        return len(data)
