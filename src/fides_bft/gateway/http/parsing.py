"""Turning a request's path, query and body into checked values. Nothing is guessed or ignored."""

import json
import re
from collections.abc import Sequence
from typing import Any, TypeVar
from urllib.parse import unquote_to_bytes

import msgspec

from fides_bft.gateway.http.problems import Problem
from fides_bft.gateway.http.shapes import Shape

S = TypeVar("S", bound=Shape)

_STRAY_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")


def _unquoted(text: str) -> bytes:
    if _STRAY_PERCENT.search(text):
        raise Problem("bad_request", "the URL has a % that begins no escape: write it as %25")
    return unquote_to_bytes(text.encode(errors="surrogateescape"))


def key(raw_path: str) -> bytes:
    """All that follows `/v1/NAME/`."""
    return _unquoted(raw_path.split("/", 3)[3])


def query(raw: str, shape: type[S]) -> S:
    parts = [part.replace("+", " ").partition("=") for part in raw.split("&") if part]
    given = _unique(
        [(_unquoted(n).decode("latin-1"), _unquoted(v).decode("latin-1")) for n, _, v in parts]
    )
    known = shape.__struct_fields__
    for name in given:
        if name not in known:
            remedy = f"use {', '.join(known)}" if known else "in a key, write ? as %3F"
            raise Problem("bad_request", f"this route has no query parameter {name!r}: {remedy}")
    try:
        return msgspec.convert(given, shape, strict=False)
    except msgspec.ValidationError as error:
        raise Problem("bad_request", f"wrong query: {error}") from None


def body(data: bytes, shape: type[S]) -> S:
    """JSON in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if not (data or shape.is_optional):  # A transaction that was left out would pass for applied.
        raise Problem("bad_request", f"the body is empty. {_hint(shape)}")
    try:
        parsed = json.loads(data or b"{}", object_pairs_hook=_unique)
    except UnicodeDecodeError:
        message = "the body is not UTF-8 or UTF-16. With curl, send a file by --data-binary"
        raise Problem("bad_request", message) from None
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, json.JSONDecodeError) else "too long or too deep"
        raise Problem("bad_request", f"the body is not JSON ({cause}). {_hint(shape)}") from None
    try:
        return msgspec.convert(parsed, shape)
    except (msgspec.ValidationError, UnicodeEncodeError) as error:
        raise Problem("bad_request", f"wrong body: {error}. {_hint(shape)}") from None


def _hint(shape: type[Shape]) -> str:
    return f"Send a JSON object, whose fields can be {', '.join(shape.__struct_fields__)}"


def _unique(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    """Keeping only the last could drop a transaction's conditions."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise Problem("bad_request", f"{name!r} is given twice")
        found[name] = value
    return found
