"""The public files that parties exchange, as text that survives mail, chat and editors."""

import base64
import binascii
import re
import textwrap
from pathlib import Path
from typing import TypeVar

from fides_bft.base import codec
from fides_bft.cluster import files
from fides_bft.errors import ConfigError, ProtocolError

T = TypeVar("T")

_FORMAT = 1
_FORM = re.compile(r"\s*fides-([a-z-]{1,20})\s+([0-9]{1,9})\s(.*)", re.DOTALL)


def dumps(kind: str, record: object) -> str:
    lines = textwrap.wrap(base64.b64encode(codec.encode(record)).decode(), 76)
    return "\n".join([f"fides-{kind} {_FORMAT}", *lines, ""])


def kind_of(path: Path) -> str:
    """Empty for any file that is not one of these."""
    try:
        match = _FORM.fullmatch(files.read_text(path))
    except ConfigError:
        return ""
    return match[1] if match else ""


def load(path: Path, kind: str, record_type: type[T]) -> T:
    match = _FORM.fullmatch(files.read_text(path))
    if not match or match[1] != kind:
        found = f"a {match[1]}, and not a {kind}" if match else f"not a Fides {kind}"
        raise ConfigError(f"{path} is {found}")
    if int(match[2]) != _FORMAT:
        raise ConfigError(
            f"{path} has format {match[2]}, and this release reads {_FORMAT}: upgrade"
        )
    try:
        data = base64.b64decode("".join(match[3].split()), validate=True)
        return codec.decode(codec.Decoder(record_type), data)
    except (binascii.Error, ValueError, ProtocolError):
        raise ConfigError(f"{path} is damaged or cut short: get it again") from None
