"""Any bytes as the text of a cell that no spreadsheet takes for a formula.

Only a row that needs it is escaped, and a column of its own says so. So no character has a special
meaning in any other row, or in another program's file.
"""

import re

_CONTROLS = [*range(0x0A), *range(0x0B, 0x20), *range(0x7F, 0xA0)]
_UNSEEN = "".join(map(chr, [*_CONTROLS, *range(0xDC80, 0xDD00)])) + "\u2028\u2029\ufeff\ufffe\uffff"
"""What a spreadsheet or an editor would drop or change, and the bytes that are not UTF-8."""
_SIGNS = "=+-@\uff1d\uff0b\uff0d\uff20\ufe66\ufe62\ufe63\ufe6b\u2212"
_PADDING = r"""(?:[^\S\n]|["\xad\u200b-\u200f\u2060])*+"""

_ESCAPES = {
    ord(char): "".join(f"\\x{byte:02x}" for byte in char.encode(errors="surrogateescape"))
    for char in _UNSEEN
} | str.maketrans({"\\": r"\\", "\t": r"\t", "\r": r"\r"})
_MEANINGS = {"t": "\t", "r": "\r", "n": "\n"} | {char: char for char in "\\'" + _SIGNS}
_ESCAPE = re.compile(r"((?:\\x[0-9a-fA-F]{2})++)|\\(.?)", re.DOTALL)


class Escaper:
    def __init__(self, delimiter: str) -> None:
        # A spreadsheet that expects another delimiter also misses our quotes. For it, a cell begins
        # after each of its own delimiters, and after each line break.
        others = ",;".replace(delimiter, "")
        start = rf"(?:\A|[{others}\n]){_PADDING}(?=[{re.escape(_SIGNS)}])"
        start += r"|\A(?=')"  # Some spreadsheets drop it, and what follows may be a sign.
        self._formula = re.compile(start)
        self.is_needed = re.compile(rf"[{_UNSEEN}]|{start}").search

    def escape(self, text: str) -> str:
        """`text` was decoded with `surrogateescape`."""
        return self._formula.sub(r"\g<0>\\", text.translate(_ESCAPES))


def unescape(text: str) -> bytes:
    return _ESCAPE.sub(_unescape, text).encode(errors="surrogateescape")


def _unescape(match: re.Match[str]) -> str:
    if match[1]:
        return bytes.fromhex(match[1].replace("\\x", "")).decode(errors="surrogateescape")
    if match[2] not in _MEANINGS:
        raise ValueError(f"it is escaped, but has a backslash before {match[2]!r}: double it")
    return _MEANINGS[match[2]]
