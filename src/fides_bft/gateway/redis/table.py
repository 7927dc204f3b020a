"""Every command that is served, and COMMAND, which describes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from fides_bft.gateway.redis import connection_commands, scanning, strings
from fides_bft.gateway.redis.connection_commands import Caller
from fides_bft.gateway.redis.parsing import Words
from fides_bft.gateway.redis.plans import Plan
from fides_bft.gateway.redis.replies import Reply, Unsupported, quoted, wrong_arity


@dataclass(frozen=True)
class Entry:
    arity: int
    """Its words with its name, as Redis counts: negative for "at least"."""
    run: "Callable[..., Plan | Reply] | None"
    """None for the commands that steer a `Session`, and for those that need a subcommand."""
    flags: tuple[str, ...] = ()
    keys: tuple[int, int, int] = 0, 0, 0
    """Among its words: the first, the last, and the step between them."""
    takes: Literal["caller", "cursors"] | None = None
    """What `run` is given before the words."""


def _describe(*names: bytes) -> Reply:
    def one(name: bytes) -> Reply:
        if (entry := COMMANDS.get(name)) is None:
            return None
        return [name, entry.arity, list(entry.flags), *entry.keys, [], [], [], []]

    return [one(name.lower()) for name in names or COMMANDS]


_READ, _WRITE, _ALONE, _OPEN = ("readonly",), ("write",), ("no_multi",), ("no_auth",)
_ONE, _ALL, _PAIRS = (1, 1, 1), (1, -1, 1), (1, -1, 2)

COMMANDS = {
    b"get": Entry(2, strings.get, _READ, _ONE),
    b"mget": Entry(-2, strings.mget, _READ, _ALL),
    b"strlen": Entry(2, strings.strlen, _READ, _ONE),
    b"exists": Entry(-2, strings.exists, _READ, _ALL),
    b"type": Entry(2, strings.type_, _READ, _ONE),
    b"ttl": Entry(2, strings.ttl, _READ, _ONE),
    b"pttl": Entry(2, strings.ttl, _READ, _ONE),
    b"scan": Entry(-2, scanning.scan, _READ + _ALONE, takes="cursors"),
    b"set": Entry(-3, strings.set_, _WRITE, _ONE),
    b"setnx": Entry(3, strings.setnx, _WRITE, _ONE),
    b"getset": Entry(3, strings.getset, _WRITE, _ONE),
    b"mset": Entry(-3, strings.mset, _WRITE, _PAIRS),
    b"msetnx": Entry(-3, strings.msetnx, _WRITE + _ALONE, _PAIRS),
    b"del": Entry(-2, strings.delete, _WRITE, _ALL),
    b"unlink": Entry(-2, strings.delete, _WRITE, _ALL),
    b"getdel": Entry(2, strings.getdel, _WRITE, _ONE),
    b"incr": Entry(2, strings.incrby, _WRITE, _ONE),
    b"incrby": Entry(3, strings.incrby, _WRITE, _ONE),
    b"incrbyfloat": Entry(3, strings.incrbyfloat, _WRITE, _ONE),
    b"decr": Entry(2, strings.decrby, _WRITE, _ONE),
    b"decrby": Entry(3, strings.decrby, _WRITE, _ONE),
    b"multi": Entry(1, None),
    b"exec": Entry(1, None),
    b"discard": Entry(1, None),
    b"reset": Entry(1, None, _OPEN),
    b"quit": Entry(-1, None, _OPEN),
    b"auth": Entry(-2, Caller.auth, _OPEN + _ALONE, takes="caller"),
    b"hello": Entry(-1, Caller.hello, _OPEN + _ALONE, takes="caller"),
    b"ping": Entry(-1, connection_commands.ping),
    b"echo": Entry(2, connection_commands.ping),
    b"select": Entry(2, connection_commands.select),
    b"info": Entry(-1, connection_commands.info, _ALONE),
    b"client": Entry(-2, None),
    b"config": Entry(-2, None),
    b"command": Entry(-1, _describe, _ALONE),
}

_SUBCOMMANDS = {
    b"client": {
        b"id": Entry(2, lambda caller: caller.number, _ALONE, takes="caller"),
        b"getname": Entry(2, lambda caller: caller.name or None, _ALONE, takes="caller"),
        b"setname": Entry(3, Caller.set_name, _ALONE, takes="caller"),
        b"setinfo": Entry(4, Caller.set_info, _ALONE, takes="caller"),
    },
    b"config": {b"get": Entry(-3, connection_commands.config_get, _ALONE)},
    b"command": {
        b"count": Entry(2, lambda: len(COMMANDS), _ALONE),
        b"list": Entry(2, lambda: list(COMMANDS), _ALONE),
        b"info": Entry(-2, _describe, _ALONE),
    },
}


def look_up(words: Words) -> tuple[Entry, Words]:
    """The command's entry and its arguments, which are of the right number."""
    names = [words[0].lower()]
    if (entry := COMMANDS.get(names[0])) is None:
        raise Unsupported(
            f"ERR unknown command {quoted(words[0])}: COMMAND LIST names those that Fides serves"
        )
    if (family := _SUBCOMMANDS.get(names[0])) and len(words) > 1:
        names.append(words[1].lower())
        if (entry := family.get(names[1])) is None:
            served = b", ".join(family).upper().decode()
            raise Unsupported(f"ERR unknown subcommand {quoted(words[1])}: Fides serves {served}")
    if len(words) < -entry.arity or len(words) != entry.arity > 0:
        raise wrong_arity(b"|".join(names).decode())
    return entry, words[len(names) :]
