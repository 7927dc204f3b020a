"""The shapes in the picture, and its legend.

Colours are middle tones and nothing has a background, so one picture suits light and dark pages.
Only attributes style it, since a strict Content-Security-Policy refuses inline styles.
"""

from html import escape

from fides_bft.wire.dag_view import Fate

INK = "#79838f"
"""For text and whatever is in no commit. A page may set another, as the picture's `color`."""
GREY = "currentColor"
COMMITS = "#3b82f6", "#e08a0b", "#10a37f", "#a869f0", "#e2589b"
SKIPPED = "#e5484d"

DOT, LOADED_DOT, RING = 4, 7, 12
"""Radii."""
CHARACTER = 7
"""Wide enough for the mean character of any common sans-serif face, at the picture's size."""
LEGEND_WIDTH, LEGEND_HEIGHT = 830, 66


def tag(name: str, content: str = "", /, **attributes: object) -> str:
    """`content` is markup."""
    written = "".join(
        f' {key.replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    return f"<{name}{written}>{content}</{name}>" if content else f"<{name}{written}/>"


def text(x: int, y: int, words: object, anchor: str = "middle", fill: str = GREY) -> str:
    """Centred on `y`."""
    return tag("text", escape(str(words)), x=x, y=y + 4, text_anchor=anchor, fill=fill)


def lines(path: str, colour: str, opacity: float, is_weak: bool = False) -> str:
    dashes = {"stroke_dasharray": "3 4"} if is_weak else {}
    return tag("path", d=path, stroke=colour, stroke_opacity=opacity, **dashes)


def dot(x: int, y: int, colour: str | None, is_loaded: bool, title: str = "") -> str:
    """Hollow without a colour."""
    radius, hint = LOADED_DOT if is_loaded else DOT, title and tag("title", escape(title))
    paint = {"fill": colour or "transparent", "stroke": colour or GREY}
    return tag("circle", hint, cx=x, cy=y, r=radius, **paint)


def leader(x: int, y: int, by_coin: bool, fate: Fate, colour: str) -> str:
    paint: dict[str, object] = {"stroke": SKIPPED if fate == "skipped" else colour}
    paint |= {"stroke_dasharray": "3 3"} if fate == "undecided" else {"stroke_width": 2}
    if by_coin:
        reach = RING + 3
        path = f"M{x} {y - reach}l{reach} {reach}l{-reach} {reach}l{-reach} {-reach}z"
        shape = tag("path", d=path, **paint)
    else:
        shape = tag("circle", cx=x, cy=y, r=RING, **paint)
    if fate == "skipped":
        shape += tag("path", d=f"M{x - 11} {y + 11}l22 -22", **paint)
    return shape


def legend(left: int, top: int, has_all_edges: bool) -> str:
    blue, edge = COMMITS[0], "M-11 0h22"
    rows = [
        [
            (dot(-6, 0, blue, False) + dot(6, 0, COMMITS[1], False), "coloured by commit"),
            (dot(0, 0, None, False), "uncommitted"),
            (dot(0, 0, blue, True), "holds requests"),
            (lines(edge, GREY, 1), "edge" if has_all_edges else "leader's edge"),
            (lines(edge, GREY, 1, is_weak=True), "weak edge"),
        ],
        [
            (leader(0, 0, False, "anchor", GREY), "fast leader"),
            (leader(0, 0, True, "anchor", GREY), "coin's leader"),
            (leader(0, 0, False, "anchor", blue) + dot(0, 0, blue, False), "committed as anchor"),
            (leader(0, 0, False, "skipped", GREY), "skipped"),
            (leader(0, 0, False, "undecided", GREY), "undecided"),
        ],
    ]
    parts, x = [], left + 15
    for column in zip(*rows, strict=True):
        for line, (shape, meaning) in enumerate(column):
            item = shape + text(21, 0, meaning, "start")
            parts.append(tag("g", item, transform=f"translate({x} {top + 16 + 32 * line})"))
        x += 56 + CHARACTER * max(len(meaning) for _, meaning in column)
    return "".join(parts)
