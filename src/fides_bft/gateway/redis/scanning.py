"""SCAN. The store resumes after a key, but clients expect a number, so a table joins the two."""

import secrets
from collections import OrderedDict
from typing import Any

import msgspec

from fides_bft import limits
from fides_bft.gateway.redis import patterns
from fides_bft.gateway.redis.parsing import integer, short
from fides_bft.gateway.redis.plans import Plan, at_once
from fides_bft.gateway.redis.replies import SYNTAX, Error, Reply
from fides_bft.kv.commands import Page, Scan

_NUMBERS = 2**53  # What a client in JavaScript can hold.


class Cursors:
    """Shared by all connections, since a client's pool may send each page's request on another."""

    def __init__(self) -> None:
        self._places: OrderedDict[int, tuple[bytes, int]] = OrderedDict()
        """Each cursor's last key and the cursor before it, with the next to be forgotten first."""

    def make(self, after: bytes, previous: int) -> int:
        # At random, so that one from before a restart is not taken for another's.
        cursor = 1 + secrets.randbelow(_NUMBERS - 1)
        self._places[cursor] = after, previous
        if len(self._places) > limits.REDIS_CURSORS:
            self._places.popitem(last=False)
        return cursor

    def resume(self, cursor: int) -> bytes:
        if cursor not in self._places:
            raise Error("ERR invalid cursor: this gateway does not know it, so scan again from 0")
        after, previous = self._places[cursor]
        self._places.move_to_end(cursor)
        if previous in self._places:  # It is spent. One long scan must not push out the others.
            self._places.move_to_end(previous, last=False)
        return after


def scan(cursors: Cursors, start: bytes, *words: bytes) -> Plan:
    cursor = integer(start, "ERR invalid cursor")
    pattern, count, kind = b"*", limits.REDIS_SCAN_KEYS, b"string"
    if len(words) % 2:
        raise Error(SYNTAX)
    for option, word in zip(map(bytes.lower, words[::2]), words[1::2], strict=True):
        if option == b"match":
            pattern = short(word, "pattern")
        elif option == b"type":
            kind = word.lower()
        elif option != b"count" or (count := integer(word)) < 1:
            raise Error(SYNTAX)
    after = cursors.resume(cursor) if cursor else None
    if kind != b"string":
        return at_once([b"0", []])

    def finish(result: Any) -> Reply:
        page, matches = msgspec.convert(result, Page), patterns.matcher(pattern)
        found: list[Reply] = []
        steps = 0
        for seen, (key, _) in enumerate(page.pairs, 1):
            if matches(key):
                found.append(key)
            steps += len(key) * len(pattern)
            is_last = seen == len(page.pairs)
            if page.more if is_last else steps > limits.REDIS_MATCH_STEPS:
                return [b"%d" % cursors.make(key, cursor), found]
        return [b"0", found]

    most = min(count, limits.SCAN_PAGE_KEYS)
    return Plan([], finish, Scan(patterns.prefix_of(pattern), after, most, with_values=False))
