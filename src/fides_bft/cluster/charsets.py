"""Telling how a text file is encoded.

UTF-16 and UTF-32 show in a file's first bytes. Other text is UTF-8 if it decodes. Nothing marks a
legacy code page, so we take the commonest, Windows-1252, unless that spells what no Western
language would. A wrong refusal costs the user an option, and a wrong guess costs their data.
"""

import codecs
import re

LEGACY = "Windows-1252"
UNDECODED = re.compile("[\ud800-\udfff]")
"""What `surrogateescape` leaves for a byte that it cannot decode."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)

_ACCENTED = "À-ÖØ-öø-ÿŠšŒœŽžŸ"
_LETTER = f"[A-Za-z{_ACCENTED}]"
_HIGH = r"[^\x00-\x7f\xa0]"
_NOT_WESTERN = re.compile(
    "|".join(
        [
            # Signs that hardly anyone types, and bytes that have no meaning.
            r"[ƒ\u02c6\u02dc¤¦¨¬¯\xb8\ufffd]",
            # Other alphabets, and scripts of two bytes a character, have runs with no ASCII.
            rf"({_HIGH})(?!\1{{3}}){_HIGH}{{3}}",
            rf"(?<![\w°])({_HIGH})(?!\2\2){_HIGH}{{2}}(?![A-Za-z0-9])",
            rf"(?<!\w)(?![Þþ]|ää)[{_ACCENTED}]{{2}}(?!\w)",
            # Other Latin code pages have letters where this one has signs and capitals.
            rf"{_LETTER}[\u201a„¡¿£¥¢§¶±¼½¾¹³†‡‰“”\u2039\u203a«»©]{_LETTER}",
            rf"{_LETTER}[\u201a„¡¿¥]|[£¥]{_LETTER}{{2}}|[a-z][À-ÖØ-ÞŠŒŽŸ]",
            # Czech and Turkish mostly have letters for letters, but in places where ours never are.
            r"ø[áí]|ì[dløtvkšž]|[a-z]þ\b|[çüý][a-z]{0,9}[ýþ]",
        ]
    )
)
# UTF-8, but for what É, ß, à or é before punctuation happens to spell.
_UTF_8 = re.compile(rb"[\xc2-\xc8\xca-\xde][\x80-\xbf]|[\xe1-\xe8\xea-\xf4][\x80-\xbf]{2}")


def marked(head: bytes) -> str | None:
    """The encoding that a byte-order mark names. The mark decodes as U+FEFF."""
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def unmarked_utf_16(head: bytes) -> str | None:
    """Its ASCII characters have a zero byte, and always on the same side."""
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    units = [head[at : at + 2] for at in range(0, len(head) - 1, 2)]
    for name, line_end in [("utf-16-le", b"\n\0"), ("utf-16-be", b"\0\n")]:
        if 2 * units.count(line_end) > head.count(b"\n") and 8 * head.count(0) > len(head):
            return name
    return None


def as_legacy(line: str) -> str | None:
    """Read again what UTF-8 with `surrogateescape` failed on. None if it would make no sense."""
    data = line.encode(errors="surrogateescape")
    text = data.decode(LEGACY, "replace")
    return None if _UTF_8.search(data) or _NOT_WESTERN.search(text) else text
