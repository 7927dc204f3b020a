"""JSON Lines: an object a line, with `key` and `value`, or `key_base64` and `value_base64`."""

import base64
from collections.abc import Iterable, Iterator

import msgspec

from fides_bft.kv.import_export.rows import BadLine, Names, Pair, Row, matches, quoted

BASE64 = "_base64"

_Fields = dict[str, msgspec.Raw]
_FIELDS = msgspec.json.Decoder(_Fields)
_STRING = msgspec.json.Decoder(str)
_ENCODER = msgspec.json.Encoder()
_LINE_BREAKS = {char.encode(): b"\\u%04x" % ord(char) for char in "\x85\u2028\u2029"}
"""JSON allows them in a string, but some programs split lines at them."""


def write(pairs: Iterable[Pair], names: Names) -> Iterator[bytes]:
    for pair in pairs:
        fields: dict[str, str | bytes] = {}
        for name, data in zip(names, pair, strict=True):
            try:
                fields[name] = data.decode()
            except UnicodeDecodeError:
                fields[name + BASE64] = data
        line = _ENCODER.encode(fields)
        if not line.isascii():
            for char, escape in _LINE_BREAKS.items():
                line = line.replace(char, escape)
        yield line + b"\n"


def read(lines: Iterable[str], names: Names) -> Iterator[Row]:
    key = value = None
    shape: list[str] = []
    for number, line in enumerate(lines, 1):
        # Files that were joined have marks in the middle, and DOS ended a file with Ctrl-Z.
        if not (line := line.strip().strip("\ufeff\x1a")):
            continue
        try:
            fields = _FIELDS.decode(line)
        except (msgspec.DecodeError, RecursionError) as error:
            raise BadLine(number, _why_not(line, error)) from None
        try:
            if key is None or value is None or shape != list(fields):
                shape = list(fields)
                key, value = (
                    _Field(names.key, shape, "--key"),
                    _Field(names.value, shape, "--value"),
                )
            if bytes(fields[key.name])[0] in b"{[tf":
                raise ValueError(f"{quoted(key.name)} must be a string or a number")
            yield key.take(fields), value.take(fields), number
        except ValueError as error:
            raise BadLine(number, str(error)) from None


def _why_not(line: str, error: Exception) -> str:
    if line.startswith("["):
        return "this is an array, and each line must be an object: convert it with jq -c '.[]'"
    if line == "{":
        return "each object must be on one line: convert the file with jq -c ."
    cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
    return f"this is not one JSON object ({cause})"


class _Field:
    """Where objects with these fields have their key, or their value."""

    def __init__(self, wanted: str, shape: list[str], option: str) -> None:
        plain, encoded = matches(wanted, shape), matches(wanted + BASE64, shape)
        found = [shape[index] for index in plain + encoded]
        if not found:
            raise ValueError(
                f"there is no field {quoted(wanted)} among {quoted(', '.join(shape))}:"
                f" add it, or name another with {option}"
            )
        if len(found) > 1:
            raise ValueError(f"it has both {quoted(found[0])} and {quoted(found[1])}: keep one")
        self.name, self._is_base64 = found[0], bool(encoded)

    def take(self, fields: _Fields) -> bytes:
        source = bytes(fields[self.name])
        if source == b"null":
            raise ValueError(f'{quoted(self.name)} is null: write "" if it is empty')
        try:
            if self._is_base64:
                return base64.b64decode(_STRING.decode(source), validate=True)
            return _STRING.decode(source).encode() if source.startswith(b'"') else source
        except (ValueError, msgspec.DecodeError):
            kind = "base64" if self._is_base64 else "valid text"
            raise ValueError(f"{quoted(self.name)} is not {kind}") from None
