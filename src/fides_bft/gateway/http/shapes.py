"""The JSON of requests and answers. Docstrings of classes go into the OpenAPI document.

Bytes that are UTF-8 text travel as `key` or `value`, and others as `key_base64` or `value_base64`.
"""

from typing import Annotated, Any, ClassVar

import msgspec
from msgspec import UNSET, Meta, UnsetType

from fides_bft import limits
from fides_bft.kv.numbers import INTEGERS

_BASE64 = "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$"

Integer = Annotated[int, Meta(ge=INTEGERS[0], le=INTEGERS[-1])]
Position = Annotated[int, Meta(ge=0, le=INTEGERS[-1])]
Base64 = Annotated[bytes, Meta(extra_json_schema={"pattern": _BASE64})]
Encoded = Annotated[str, Meta(description="Any bytes, percent-encoded.")]
"""From a query, with one character for each byte."""

_Choices = tuple[tuple[str, ...], ...]

_LIST = Meta(max_length=limits.HTTP_ENTRIES)
_KEY, _VALUE = ("key", "key_base64"), ("value", "value_base64")


def fields(name: str, data: bytes | None) -> dict[str, Any]:
    try:
        return {name: None if data is None else data.decode()}
    except UnicodeDecodeError:
        return {f"{name}_base64": data}


class Shape(msgspec.Struct, forbid_unknown_fields=True):
    choices: ClassVar[_Choices] = ()
    """Groups of fields, of each of which exactly one is present."""
    is_optional: ClassVar[bool] = False
    """Whether no body at all stands for `{}`."""

    def __post_init__(self) -> None:
        for names in self.choices:
            if sum(getattr(self, name) is not UNSET for name in names) != 1:
                raise ValueError(f"give exactly one of `{'`, `'.join(names)}`")

    def entries(self) -> int:
        """In all its lists."""
        return sum(len(each) for each in msgspec.structs.astuple(self) if isinstance(each, list))

    def given(self, name: str) -> bytes | str:
        """A key or a value, in whichever form it came."""
        text: str | UnsetType = getattr(self, name)
        return getattr(self, f"{name}_base64") if text is UNSET else text


class Key(Shape):
    """A key, as text or in base64."""

    choices: ClassVar[_Choices] = (_KEY,)
    key: str | UnsetType = UNSET
    key_base64: Base64 | UnsetType = UNSET


class Value(Shape):
    """A value, as text or in base64."""

    choices: ClassVar[_Choices] = (_VALUE,)
    value: str | UnsetType = UNSET
    value_base64: Base64 | UnsetType = UNSET


class Pair(Key):
    """A key and its value."""

    choices: ClassVar[_Choices] = (_KEY, _VALUE)
    value: str | UnsetType = UNSET
    value_base64: Base64 | UnsetType = UNSET


class Item(Key):
    """A key and its value, which is null if the key is missing."""

    choices: ClassVar[_Choices] = (_KEY, _VALUE)
    value: str | UnsetType | None = UNSET
    value_base64: Base64 | UnsetType = UNSET


class Condition(Item):
    """The value that a key must hold, null if it must be missing, or only whether it exists."""

    choices: ClassVar[_Choices] = (_KEY, (*_VALUE, "exists"))
    exists: bool | UnsetType = UNSET


class Amount(Shape):
    """What to add. It may be negative."""

    is_optional: ClassVar[bool] = True
    amount: Integer = 1


class Increment(Key):
    """A key, and what to add to it."""

    amount: Integer = 1


class Keys(Shape):
    keys: Annotated[list[str | Key], _LIST]


class Transaction(Shape):
    """If every condition holds, all the writes take effect as one step."""

    expect: Annotated[list[Condition], _LIST] = msgspec.field(default_factory=list)
    put: Annotated[list[Pair], _LIST] = msgspec.field(default_factory=list)
    delete: Annotated[list[str | Key], _LIST] = msgspec.field(default_factory=list)
    incr: Annotated[list[Increment], _LIST] = msgspec.field(default_factory=list)


class ScanQuery(Shape):
    prefix: Encoded = ""
    after: Encoded | UnsetType = UNSET
    limit: Annotated[int, Meta(ge=1, le=limits.SCAN_PAGE_KEYS)] = limits.HTTP_PAGE_KEYS


class WatchQuery(Shape):
    prefix: Encoded = ""
    after: Position | UnsetType = UNSET


# Answers may gain fields, so their schemas do not forbid others.


class Ok(msgspec.Struct):
    ok: bool


class Deleted(msgspec.Struct):
    """Whether the key was there."""

    deleted: bool


class Applied(msgspec.Struct):
    """Whether every condition held, and so the writes were made."""

    applied: bool


class Number(msgspec.Struct):
    """The new value."""

    value: Integer


class Items(msgspec.Struct):
    """In the order asked for, and read at one moment."""

    items: list[Item]


class Page(msgspec.Struct):
    """Pairs in key order. `next` is the path and query of the next page, or null at the end."""

    items: list[Pair]
    next: str | None


class PositionEvent(msgspec.Struct, tag="position"):
    """Every change up to here has been sent. It opens a watch, and recurs while it is quiet."""

    position: Position


class PutEvent(Pair, tag="put", kw_only=True):
    position: Position


class DeleteEvent(Key, tag="delete", kw_only=True):
    position: Position


class Replica(msgspec.Struct):
    """One replica's own word. `trouble` is null if it is ready, and a figure if it is unknown.

    `checkpoint` is the commit of its latest, or 0. `state_bytes` is the size of that checkpoint's
    snapshot, and `disk_bytes` the space that its whole data folder takes.
    """

    name: str
    address: str
    up: bool
    round: int | None
    commit: int | None
    digest: str | None
    trouble: str | None
    release: str | None
    phase: str | None
    slow_call: str | None
    checkpoint: int | None
    checkpoint_age_s: int | None
    state_bytes: int | None
    disk_bytes: int | None


class Status(msgspec.Struct):
    """What `fides status --json` prints.

    `spare` is how many more members may fail. It is `degraded` once failures have left none.
    """

    ready: bool
    degraded: bool
    spare: int
    epoch: int
    protocol: int
    cluster: str
    app: str
    trust: str
    trusted: str
    restart: str
    spare_enclaves: int
    ordering: str
    size: int
    quorum: int
    faults: int
    replicas: list[Replica]
