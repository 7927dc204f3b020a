"""The commands on keys and their values. Each takes the words after its name."""

from typing import Any

from fides_bft.gateway.redis import replies
from fides_bft.gateway.redis.parsing import integer
from fides_bft.gateway.redis.plans import Plan
from fides_bft.gateway.redis.replies import Error, Reply, Unsupported
from fides_bft.kv import numbers
from fides_bft.kv.calls import checked_key, checked_value
from fides_bft.kv.commands import (
    AddFraction,
    Count,
    Delete,
    Get,
    Increment,
    Put,
    Step,
    Swap,
    Transaction,
)

_EXPIRY = {b"ex", b"px", b"exat", b"pxat"}
_REFUSALS = {  # A refusal comes as its code or its wording.
    **dict.fromkeys(numbers.NOT_AN_INTEGER, replies.NOT_AN_INTEGER),
    **dict.fromkeys(numbers.OVERFLOW, "ERR increment or decrement would overflow"),
}


def _put(name: str, words: tuple[bytes, ...]) -> Put:
    if len(words) % 2:
        raise replies.wrong_arity(name)
    return Put(
        dict(zip(map(checked_key, words[::2]), map(checked_value, words[1::2]), strict=True))
    )


def _first(results: list[Reply]) -> Reply:
    return results[0]


def _first_value(results: list[list[Reply]]) -> Reply:
    return results[0][0]


def get(key: bytes) -> Plan:
    return Plan([Get([checked_key(key)])], _first_value)


def mget(*keys: bytes) -> Plan:
    return Plan([Get(list(map(checked_key, keys)))], _first)


def strlen(key: bytes) -> Plan:
    return Plan([Get([checked_key(key)])], lambda results: len(results[0][0] or b""))


def exists(*keys: bytes) -> Plan:
    return Plan([Count(list(map(checked_key, keys)))], _first)


def type_(key: bytes) -> Plan:
    return Plan([Count([checked_key(key)])], lambda results: "string" if results[0] else "none")


def ttl(key: bytes) -> Plan:
    return Plan([Count([checked_key(key)])], lambda results: -1 if results[0] else -2)


def set_(key: bytes, value: bytes, *words: bytes) -> Plan:
    options = {word.lower() for word in words}
    if options & _EXPIRY:
        raise Unsupported("ERR keys never expire in Fides: leave out EX, PX, EXAT and PXAT")
    if options - {b"nx", b"xx", b"get", b"keepttl"} or options >= {b"nx", b"xx"}:
        raise Error(replies.SYNTAX)
    write: Step = Put({checked_key(key): checked_value(value)})
    if options & {b"nx", b"xx"}:
        write = Swap(key, b"xx" in options, value)
    if b"get" in options:
        return Plan([Get([key]), write], _first_value)
    return Plan([write], lambda results: None if results[0] is False else "OK")


def setnx(key: bytes, value: bytes) -> Plan:
    return Plan([Swap(checked_key(key), False, checked_value(value))], _first)


def getset(key: bytes, value: bytes) -> Plan:
    return set_(key, value, b"get")


def mset(*words: bytes) -> Plan:
    return Plan([_put("mset", words)], lambda _: "OK")


def msetnx(*words: bytes) -> Plan:
    put = _put("msetnx", words)
    whole = Transaction(dict.fromkeys(put.pairs, False), [put])
    return Plan([], lambda results: results is not None, whole)


def delete(*keys: bytes) -> Plan:
    return Plan([Delete(checked_key(key)) for key in keys], sum)


def getdel(key: bytes) -> Plan:
    return Plan([Get([checked_key(key)]), Delete(key)], _first_value)


def incrby(key: bytes, amount: bytes = b"1") -> Plan:
    return Plan([Increment(checked_key(key), integer(amount))], _new_value)


def decrby(key: bytes, amount: bytes = b"1") -> Plan:
    if (negated := -integer(amount)) not in numbers.INTEGERS:
        raise Error("ERR decrement would overflow")
    return Plan([Increment(checked_key(key), negated)], _new_value)


def incrbyfloat(key: bytes, amount: bytes) -> Plan:
    return Plan([AddFraction(checked_key(key), amount)], _new_value)


def _new_value(results: list[Any]) -> Reply:
    if isinstance(results[0], int | bytes):
        return results[0]
    reason = results[0]["reason"]
    return Error(_REFUSALS.get(reason, f"ERR {reason}"))
