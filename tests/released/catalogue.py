"""The records, messages and digest purposes of whichever Fides is imported, found by searching.

Nothing here goes by the name of a class or a module, so either may change.
"""

import ast
import importlib
import inspect
import types
import typing
from functools import cache
from pathlib import Path

import msgspec

import fides_bft
from fides_bft.base import codec

_PACKAGE = Path(fides_bft.__file__).parent
# No other process or later run reads what these encode with our codec, or hash.
_TOOLS = "lab", "sim"

# An array holds its fields by position, so their names in the release are no part of the format.
_RENAMED_FIELDS = {
    "annex": "extension",
    "dots": "vertices",
    "handovers": "certificates",
    "motions": "pending_changes",
    "seconds": "ready",
    "stamp": "header",
    "standing": "reputation",
    "trouble": "unready_reason",
    "vetted": "verified",
}


@cache
def _trees():
    """Each module's syntax, by its name."""
    trees = {}
    for path in sorted(_PACKAGE.rglob("*.py")):
        parts = path.relative_to(_PACKAGE.parent).with_suffix("").parts
        if parts[1] not in _TOOLS and parts[-1] != "__main__":
            trees[".".join(parts).removesuffix(".__init__")] = ast.parse(path.read_bytes())
    return trees


@cache
def _globals():
    return [value for name in _trees() for value in vars(importlib.import_module(name)).values()]


def _is_struct(value):
    return isinstance(value, type) and issubclass(value, msgspec.Struct)


@cache
def structs():
    """Every type that is sent or stored, without the bases that they share."""
    found = {
        value
        for value in filter(_is_struct, _globals())
        if issubclass(value, codec.Record | codec.Fields)
        or value.__module__.startswith("fides_bft.kv.")
    }
    in_use = [cls for cls in found if cls.__struct_fields__ or not cls.__subclasses__()]
    return sorted(in_use, key=lambda cls: (key_of(cls), cls.__name__))


def tag_of(cls):
    return cls.__struct_config__.tag


def key_of(cls):
    """A tagged type goes by its tag. Any other has only the names of its fields."""
    if (tag := tag_of(cls)) is not None:
        return f"{'message' if isinstance(tag, str) else 'command'} {tag}"
    return f"{'array' if cls.__struct_config__.array_like else 'map'} of {names_of(cls)}"


def names_of(cls):
    return " ".join(cls.__struct_encode_fields__)


def fields_of(cls, released):
    """By the names that the release gave them, where those are among `released`."""
    is_array = cls.__struct_config__.array_like
    old = {new: old for old, new in _RENAMED_FIELDS.items() if is_array and old in released}
    return {old.get(f.encode_name, f.encode_name): f for f in msgspec.structs.fields(cls)}


def has_explicit_tag(cls):
    """Whether its definition spells the tag out, so that it cannot follow the class's name."""
    return any(
        keyword.arg == "tag" and getattr(keyword.value, "value", None) == tag_of(cls) is not None
        for node in ast.walk(_trees()[cls.__module__])
        if isinstance(node, ast.ClassDef) and node.name == cls.__name__
        for keyword in node.keywords
    )


def _tagged_in(annotation):
    is_union = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    options = typing.get_args(annotation) if is_union else [annotation]
    return [key_of(cls) for cls in options if _is_struct(cls) and tag_of(cls) is not None]


def unions():
    """The keys of the tagged types in each union that has a name."""
    return [keys for keys in map(_tagged_in, _globals()) if len(keys) > 1]


def decoders():
    """The keys of the tagged types that each decoder takes, if it takes several."""
    found = (_tagged_in(each.type) for each in _globals() if isinstance(each, codec.Decoder))
    return {frozenset(keys) for keys in found if len(keys) > 1}


def purposes():
    """The first argument of each call to `crypto.digest`, or to a function that passes it on."""
    found = set()
    for name, tree in _trees().items():
        hashers = {"crypto.digest", "digest"} | {
            function.__name__
            for function in vars(importlib.import_module(name)).values()
            if inspect.isfunction(function) and function.__annotations__.get("purpose") is str
        }
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and call.args and ast.unparse(call.func) in hashers:
                found.add(getattr(call.args[0], "value", None))
    return {purpose for purpose in found if isinstance(purpose, str)}
