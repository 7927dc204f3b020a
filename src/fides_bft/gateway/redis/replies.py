"""Replies, and their encoding in both versions of the protocol.

Where Redis has an error for the same case, ours has the same words: clients compare them.
"""

from typing import TypeAlias

from fides_bft.base.codec import printable


class Error(Exception):
    """A reply that may also be raised. Its text begins with a code, such as ERR."""


class Unsupported(Error):
    """Redis would have run the command, so a transaction must not go ahead without it."""


class Unknown(Error):
    """The command may have been applied, or may yet be."""


Reply: TypeAlias = "bytes | str | int | Error | list[Reply] | dict[bytes, Reply] | None"
"""A `str` is a status, and never holds a client's text."""

SYNTAX = "ERR syntax error"
NOT_AN_INTEGER = "ERR value is not an integer or out of range"
_QUOTED_BYTES = 128


def wrong_arity(name: str) -> Error:
    return Error(f"ERR wrong number of arguments for '{name}' command")


def quoted(word: bytes) -> str:
    return f"'{word[:_QUOTED_BYTES].decode(errors='backslashreplace')}'"


def encode(reply: Reply, version: int) -> bytes:
    match reply:
        case bytes():
            return b"$%d\r\n%b\r\n" % (len(reply), reply)
        case str():
            return b"+%b\r\n" % reply.encode()
        case int():
            return b":%d\r\n" % reply
        case None:
            return b"_\r\n" if version == 3 else b"$-1\r\n"
        case Error():
            return b"-%b\r\n" % printable(str(reply)).encode()
        case list():
            head, items = b"*%d\r\n" % len(reply), reply
        case dict():
            items = [item for pair in reply.items() for item in pair]
            head = b"%%%d\r\n" % len(reply) if version == 3 else b"*%d\r\n" % len(items)
    return b"".join([head, *(encode(item, version) for item in items)])
