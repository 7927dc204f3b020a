"""Redis's glob patterns, matched in no more steps than the two lengths multiplied."""

import re
from collections.abc import Callable
from functools import lru_cache

_PREFIX = re.compile(rb"(?:[^*?[\\]|\\.)*+", re.S)
_ESCAPED = re.compile(rb"\\(.)", re.S)
# A class that is never closed ends with the pattern, and "]" can end a range.
_MEMBER = re.compile(rb"\\(.)|([^]])-(.)|([^]])", re.S)
_TOKEN = re.compile(
    rb"(?P<stars>\*+)|(?P<any>\?)|\[(?P<not>\^?)(?P<members>(?:\\.|[^]]-.|[^]])*+)]?|\\?.", re.S
)


def prefix_of(pattern: bytes) -> bytes:
    """What every matching key begins with."""
    literal = _PREFIX.match(pattern)
    return _ESCAPED.sub(rb"\1", literal[0]) if literal else b""


def _one_byte(token: re.Match[bytes]) -> bytes:
    if token["any"]:
        return b"."
    if token["members"] is None:
        return re.escape(token[0][-1:])
    ends = map(b"".join, _MEMBER.findall(token["members"]))
    if ranges := b"".join(b"\\x%02x-\\x%02x" % (min(each), max(each)) for each in ends):
        return b"[%b%b]" % (token["not"], ranges)
    return b"." if token["not"] else b"(?!)"


@lru_cache(maxsize=16)
def matcher(pattern: bytes) -> Callable[[bytes], bool]:
    runs = [b""]
    for token in _TOKEN.finditer(pattern):
        if token["stars"]:
            runs.append(b"")
        else:
            runs[-1] += _one_byte(token)
    # The earliest place for a run between two stars is as good as any, so none is tried again.
    middle = b"".join(b"(?>.*?%b)" % run for run in runs[1:-1])
    last = b".*" + runs[-1] if len(runs) > 1 else b""
    matches = re.compile(runs[0] + middle + last, re.S).fullmatch
    return lambda key: bool(matches(key)) if key else pattern in (b"", b"*")
