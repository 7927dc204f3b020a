"""The parts of the Redis protocol that need no cluster."""

import random
from itertools import takewhile

import pytest

from fides_bft import limits
from fides_bft.errors import ProtocolError
from fides_bft.gateway.redis import patterns, table
from fides_bft.gateway.redis.parsing import Parser
from fides_bft.gateway.redis.replies import Error, encode, quoted
from fides_bft.gateway.redis.scanning import Cursors, scan
from tests.gateway.redis_support import pack
from tests.real.support import ROOT


def parsed(pieces, most_bytes=limits.REDIS_COMMAND_BYTES):
    buffer, found = bytearray(), []
    parser = Parser(buffer)
    parser.most_bytes = most_bytes
    commands = parser.commands()
    try:
        for piece in pieces:
            buffer += piece
            for command in takewhile(lambda each: each is not None, commands):
                found.append(command if isinstance(command, list) else "too large")
            assert len(buffer) < most_bytes
    except ProtocolError as error:
        found.append(str(error))
    return found


def bytewise(data):
    return [bytes([byte]) for byte in data]


def test_a_command_that_is_too_large_is_read_past():
    words = [b"set", b"", b"\r\n$1\r\n"]
    data = pack(words) + pack([b"set", b"k", bytes(100)]) + b"get 'a b'\n"
    assert parsed(bytewise(data), 64) == [words, "too large", [b"get", b"a b"]]
    many = [b""] * limits.REDIS_COMMAND_WORDS
    assert parsed([pack([b"", *many]), pack(many)]) == ["too large", many]


def test_damaged_input_reads_the_same_however_it_is_cut():
    chance, sound = random.Random(1), pack("set k value") + b'echo "a\\x41"\r\n' + pack("get k")
    endings = set()
    for _ in range(500):
        data = bytearray(sound)
        for _ in range(3):
            data[chance.randrange(len(data))] = chance.choice(b"*$-019\r\n\"'\\ \0\xff")
        whole = parsed([data])
        assert parsed(bytewise(data)) == whole
        endings.update(each for each in whole if isinstance(each, str))
    assert len(endings) > 5


def test_a_clients_text_cannot_end_an_error():
    assert encode(Error(quoted(b"a\r\n+OK\xff")), 2) == b"-'a\\r\\n+OK\\xff'\r\n"


def test_matching_is_not_exponential():
    matches = patterns.matcher(b"*a" * 1000 + b"*b")
    assert not matches(b"a" * 4096)
    assert matches(b"a" * 4095 + b"b")


def test_a_page_that_is_slow_to_match_is_cut_short():
    cursors, keys = Cursors(), [b"%04d" % number * 1024 for number in range(10)]
    plan = scan(cursors, b"0", b"MATCH", b"?" * 1000 + b"*")
    cursor, found = plan.finish([[[key, b""] for key in keys], False])
    assert found == keys[:3]
    assert cursors.resume(int(cursor)) == keys[2]


def test_cursors_are_bounded_and_a_long_scan_leaves_the_others_be(monkeypatch):
    monkeypatch.setattr(limits, "REDIS_CURSORS", 4)
    cursors = Cursors()
    idle, cursor = cursors.make(b"idle", 0), cursors.make(b"0", 0)
    for page in range(100):
        following = cursors.make(b"%d" % (int(cursors.resume(cursor)) + 1), cursor)
        assert cursors.resume(cursor) == b"%d" % page  # A client may ask for a page again.
        cursor = following
    assert cursors.resume(idle) == b"idle"
    for _ in range(4):
        cursors.make(b"other", 0)
    with pytest.raises(Error, match="scan again from 0"):
        cursors.resume(idle)


def test_the_manual_names_every_command():
    page = (ROOT / "docs" / "redis.md").read_text()
    assert [name for name in table.COMMANDS if f"`{name.decode().upper()}" not in page] == []
