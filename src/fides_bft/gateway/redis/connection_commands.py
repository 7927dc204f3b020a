"""What clients send on connecting: logging in, naming themselves, and asking about the server."""

import logging
import re
from dataclasses import dataclass

from fides_bft import limits
from fides_bft.gateway.redis import patterns
from fides_bft.gateway.redis.parsing import integer, short
from fides_bft.gateway.redis.replies import SYNTAX, Error, Reply, Unsupported, quoted, wrong_arity

log = logging.getLogger("gateway")

_VERSION = b"7.0.0"  # The release whose replies ours follow. Clients choose their commands by it.
_LABEL = re.compile(rb"[!-~]*")
_INFO = {
    b"server": [b"redis_version:" + _VERSION, b"redis_mode:standalone", b"server_name:fides"],
    b"persistence": [b"loading:0"],
    b"replication": [b"role:master"],
    b"cluster": [b"cluster_enabled:0"],
}
_CONFIG = {
    b"appendfsync": b"always",
    b"appendonly": b"yes",
    b"databases": b"1",
    b"maxclients": b"%d" % limits.REDIS_LINKS,
    b"maxmemory-policy": b"noeviction",
    b"save": b"",
    b"timeout": b"0",
}


class Unchecked(Exception):
    """Checking a secret can take a wait. Set `Caller.is_guess_right`, and run the command again."""

    def __init__(self, guess: bytes) -> None:
        self.guess = guess


@dataclass
class Caller:
    """Who is at the other end of one connection."""

    number: int
    address: str
    needs_secret: bool
    version: int = 2
    name: bytes = b""
    gave_secret: bool = False
    guesses: int = 0
    is_guess_right: bool | None = None

    @property
    def is_stranger(self) -> bool:
        return self.needs_secret and not self.gave_secret

    def reset(self) -> None:
        self.version, self.name, self.gave_secret = 2, b"", False

    def auth(self, *words: bytes) -> Reply:
        if len(words) > 2:
            raise Error(SYNTAX)
        if len(words) == 1 and not self.needs_secret:
            raise Error(
                "ERR AUTH <password> called without any password configured for the default user."
                " Are you sure your configuration is correct?"
            )
        user, guess = (b"default", *words)[-2:]
        if user == b"default" and self.needs_secret and self.is_guess_right is None:
            raise Unchecked(guess)
        if user != b"default" or (self.needs_secret and not self.is_guess_right):
            self.guesses += 1
            raise Error("WRONGPASS invalid username-password pair or user is disabled.")
        self.gave_secret = True
        return "OK"

    def hello(self, *words: bytes) -> Reply:
        version, name, login = self.version, self.name, None
        if words:
            version = integer(words[0], "ERR Protocol version is not an integer or out of range")
        if version not in (2, 3):
            raise Error("NOPROTO unsupported protocol version")
        index = 1
        while index < len(words):
            option, left = words[index].lower(), len(words) - index - 1
            if option == b"auth" and left >= 2:
                login, index = words[index + 1 : index + 3], index + 3
            elif option == b"setname" and left >= 1:
                name, index = _label(words[index + 1], "Client names"), index + 2
            else:
                raise Error(f"ERR Syntax error in HELLO option {quoted(words[index])}")
        if login:
            self.auth(*login)
        if self.is_stranger:
            raise Error("NOAUTH send AUTH first, or HELLO 3 AUTH default SECRET")
        self.version, self.name = version, name
        return {
            b"server": b"fides",
            b"version": _VERSION,
            b"proto": version,
            b"id": self.number,
            b"mode": b"standalone",
            b"role": b"master",
            b"modules": [],
        }

    def set_name(self, name: bytes) -> Reply:
        self.name = _label(name, "Client names")
        return "OK"

    def set_info(self, attribute: bytes, value: bytes) -> Reply:
        if attribute.lower() not in (b"lib-name", b"lib-ver"):
            raise Error(f"ERR Unrecognized option {quoted(attribute)}")
        label = _label(value, attribute.decode())
        log.debug("the Redis client at %s has %s %s", self.address, attribute.decode(), label)
        return "OK"


def _label(word: bytes, what: str) -> bytes:
    if not _LABEL.fullmatch(short(word, "name")):
        raise Error(f"ERR {what} cannot contain spaces, newlines or special characters.")
    return word


def ping(*words: bytes) -> Reply:
    if len(words) > 1:
        raise wrong_arity("ping")
    return words[0] if words else "PONG"


def select(index: bytes) -> Reply:
    if integer(index):
        raise Unsupported("ERR DB index is out of range")
    return "OK"


def info(*words: bytes) -> Reply:
    wanted = {word.lower() for word in words}
    is_all = not wanted or wanted & {b"all", b"default", b"everything"}
    return b"\r\n".join(
        b"\r\n".join([b"# " + section.title(), *lines, b""])
        for section, lines in _INFO.items()
        if is_all or section in wanted
    )


def config_get(*words: bytes) -> Reply:
    short(b" ".join(words), "pattern")
    wanted = [patterns.matcher(word.lower()) for word in set(words)]
    return {name: value for name, value in _CONFIG.items() if any(each(name) for each in wanted)}
