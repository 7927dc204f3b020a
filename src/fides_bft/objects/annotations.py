"""Reading an annotation: whether it is safe to replicate, and how refusals name it."""

from datetime import date, datetime, timedelta
from decimal import Decimal
from uuid import UUID

from msgspec import inspect

from fides_bft import limits
from fides_bft.objects.records import Catalogue, RecordType, class_of
from fides_bft.objects.scalars import Misfit

Shape = inspect.Type

SCALARS: dict[type[Shape], type] = {
    inspect.NoneType: type(None),
    inspect.BoolType: bool,
    inspect.IntType: int,
    inspect.FloatType: float,
    inspect.StrType: str,
    inspect.BytesType: bytes,
    inspect.DecimalType: Decimal,
    inspect.UUIDType: UUID,
    inspect.DateTimeType: datetime,
    inspect.DateType: date,
    inspect.TimeDeltaType: timedelta,
}
CONSTRAINTS = "gt", "ge", "lt", "le", "multiple_of", "min_length", "max_length", "pattern", "tz"


def shape_of(annotation: object, catalogue: Catalogue, *, is_argument: bool = False) -> Shape:
    """Adds the classes that it mentions to the catalogue. A `Misfit` says what it must not hold."""
    try:
        shape = inspect.type_info(annotation)
    except (TypeError, NameError) as error:
        raise Misfit(f"a type that msgspec refuses: {error}") from None
    _admit(shape, catalogue, is_argument, [])
    return shape


def _admit(shape: Shape, catalogue: Catalogue, is_argument: bool, outer: list[Shape]) -> None:
    if any(shape is other for other in outer) or len(outer) >= limits.OBJECT_DEPTH:
        raise Misfit("a type that nests without bound: keep the nodes in a dict, by number")
    match shape:
        case inspect.AnyType():
            raise Misfit("values of any type: say which, as in list[int] or dict[str, bytes]")
        case inspect.SetType() if is_argument:
            raise Misfit("a set, whose order differs between replicas: take a list")
        case inspect.FrozenSetType():
            raise Misfit("a frozenset, whose order differs between replicas: use a sorted tuple")
        case inspect.EnumType():
            catalogue.add_enum(shape.cls)
        case inspect.DataclassType() | inspect.StructType() | inspect.NamedTupleType():
            catalogue.add_record(shape)
    for part in _parts(shape):
        _admit(part, catalogue, is_argument, [*outer, shape])


def _parts(shape: Shape) -> tuple[Shape, ...]:
    if type(shape) in SCALARS or isinstance(shape, inspect.EnumType | inspect.LiteralType):
        return ()
    if isinstance(shape, RecordType | inspect.TypedDictType):
        return tuple(field.type for field in shape.fields)
    match shape:
        case inspect.Metadata():
            return (shape.type,)
        case inspect.UnionType():
            return shape.types
        case inspect.ListType() | inspect.SetType() | inspect.VarTupleType():
            return (shape.item_type,)
        case inspect.TupleType():
            return shape.item_types
        case inspect.DictType():
            return shape.key_type, shape.value_type
    cls = getattr(shape, "cls", None)
    name = getattr(cls, "__name__", type(shape).__name__.removesuffix("Type").lower())
    raise Misfit(f"{name}, which cannot be encoded: use built-in types and dataclasses")


def describe(shape: Shape) -> str:
    """In our own words, since the way that Python prints a type changes between its versions."""
    if isinstance(shape, RecordType):
        return str(class_of(shape).__name__)
    parts = [describe(part) for part in _parts(shape)]
    match shape:
        case inspect.EnumType() | inspect.TypedDictType():
            text = shape.cls.__name__
        case inspect.LiteralType():
            text = " | ".join(sorted(map(ascii, shape.values)))
        case inspect.UnionType() | inspect.Metadata():
            text = " | ".join(sorted(parts, key=lambda part: (part == "None", part)))
        case inspect.NoneType():
            text = "None"
        case inspect.VarTupleType():
            text = f"tuple[{parts[0]}, ...]"
        case inspect.ListType() | inspect.SetType() | inspect.TupleType() | inspect.DictType():
            text = f"{type(shape).__name__.removesuffix('Type').lower()}[{', '.join(parts)}]"
        case _:
            text = SCALARS[type(shape)].__name__
    terms = [f"{n}={v!a}" for n in CONSTRAINTS if (v := getattr(shape, n, None)) is not None]
    return f"{text} ({', '.join(terms)})" if terms else text
