"""Values of every type, in which no two fields are alike, so that their bytes show the order."""

from itertools import count

import msgspec
from msgspec import inspect

from fides_bft.attest.policy import Build, Policy
from fides_bft.base import codec
from fides_bft.cluster.plan import Founder, Plan
from fides_bft.membership.epoch import Epoch, EpochStart, GenesisParams, ListedClient, Member
from tests.released import catalogue

_BUILDS = (
    Build("snp", "1" * 96, "2" * 64, (), 3, 4, 5, 6, 7, 1, "optional"),
    Build("sgx", "8" * 64, tcb_statuses=("OutOfDate",)),
    Build("software"),
)
_POLICY = Policy(_BUILDS)
_CHARTER = GenesisParams("kv", "disk", "pipelined", "mc,rac,rng", "rejoin", 16, 4096, b"o" * 32, 1)
_PLAIN = GenesisParams("a:B", "memory", "fides", "mc", "sealed", 8, 1024)
_MEMBERS = tuple(
    Member(f"m{n}", *(bytes([3 * n + i]) * 32 for i in range(3)), "software") for n in range(5)
)
_CLIENTS = (ListedClient("c", b"c" * 32, "write"),)
_OPENING = EpochStart(b"i" * 32, 2, b"p" * 32, 3, b"h" * 32, True, (("m0", "host:1"),))

# These check one field against another, so they are not made up. The fullest comes first.
_WRITTEN = {
    Build: _BUILDS,
    Policy: [_POLICY],
    GenesisParams: [_CHARTER, _PLAIN],
    Epoch: [
        Epoch(_CHARTER, _MEMBERS, _CLIENTS, (b"s" * 32,), _POLICY, _OPENING),
        Epoch(_PLAIN, _MEMBERS[:1], (), ()),
    ],
    Plan: [Plan(b"n" * 16, _PLAIN, _POLICY, (Founder("m", "host:1", "admin"),), _CLIENTS)],
}


def sections():
    found = {}
    for cls in catalogue.structs():
        fields = msgspec.structs.fields(cls)
        lines = [("fields", catalogue.names_of(cls)), ("was called", cls.__name__)]
        lines += [(f"default {f.name}", codec.encode(f.default).hex()) for f in fields if _has(f)]
        lines += [("bytes", data.hex()) for data in dict.fromkeys(map(codec.encode, _values(cls)))]
        assert found.setdefault(catalogue.key_of(cls), lines) is lines
    together = sorted(", ".join(sorted(keys)) for keys in catalogue.decoders())
    return found | {"decoders": [("one takes", keys) for keys in together]}


def _has(field):
    return field.default is not msgspec.NODEFAULT


def _values(cls):
    """Enough that each field takes each of its alternatives."""
    if cls in _WRITTEN:
        return _WRITTEN[cls]
    fields = inspect.type_info(cls).fields
    choices = range(max((len(_alternatives(field.type)) for field in fields), default=1))
    return [_make(inspect.type_info(cls), count(1), choice, is_top=True) for choice in choices]


def _alternatives(shape):
    match shape:
        case inspect.UnionType():
            return sorted(shape.types, key=lambda each: isinstance(each, inspect.NoneType))
        case inspect.LiteralType():
            return shape.values
        case inspect.EnumType():
            return list(shape.cls)
        case inspect.ListType() | inspect.VarTupleType():
            return _alternatives(shape.item_type)
    return [shape]


def _make(shape, numbers, choice=0, is_top=False):
    options = _alternatives(shape)
    chosen = options[choice % len(options)]
    match shape:
        case inspect.StructType() if shape.cls in _WRITTEN:
            return _WRITTEN[shape.cls][-1]
        case inspect.StructType():
            return shape.cls(*(_make(f.type, numbers, choice * is_top) for f in shape.fields))
        case inspect.UnionType():
            return _make(chosen, numbers)
        case inspect.LiteralType() | inspect.EnumType():
            return chosen
        case inspect.ListType() | inspect.VarTupleType():
            return (_make(shape.item_type, numbers, choice),)
        case inspect.TupleType():
            return tuple(_make(item, numbers) for item in shape.item_types)
        case inspect.DictType():
            return {_make(shape.key_type, numbers): _make(shape.value_type, numbers)}
        case inspect.BytesType():
            return bytes([next(numbers)]) * (shape.min_length or 2)
        case inspect.StrType():
            return f"text{next(numbers)}"
        case inspect.IntType():
            return next(numbers)
        case inspect.BoolType():
            return True
        case inspect.NoneType():
            return None
    raise TypeError(f"no sample of {shape}")
