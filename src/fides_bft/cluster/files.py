"""Reading and writing small files that people copy about and edit."""

import fcntl
import logging
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.cluster import charsets
from fides_bft.errors import ConfigError
from fides_bft.storage import folders, whole_file

# Strings are matched too, and kept, since a # inside one begins no comment.
_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?s:\\.|.)*?(?:"{3,5}|\Z)|'{3}(?s:.)*?(?:'{3,5}|\Z)"""
    r"""|"(?:\\.|[^"\n])*+"?|'[^'\n]*+'?)|#.*"""
)
_KEY = re.compile(r"fides-secret-key 1 ([0-9a-fA-F]{64})")


def read_text(path: Path) -> str:
    """The text of a file, however an editor saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        check_links(path)
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limits.CONFIG_BYTES:
        raise ConfigError(f"{path} is over the limit of {limits.CONFIG_BYTES} bytes")
    encoding = charsets.marked(data) or charsets.unmarked_utf_16(data[: limits.KIB]) or "utf-8"
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise _unknown_encoding(path, data[: error.start].count(b"\n") + 1) from None
    text = text.removeprefix("\ufeff")
    if not text.strip():
        raise ConfigError(f"{path} is empty: put back a copy")
    text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    return text if text.isascii() or not charsets.UNDECODED.search(text) else _legacy(path, text)


def check_links(path: Path) -> None:
    """For a path that seems to be missing: say so if a link on the way to it leads nowhere."""
    for part in (path, *path.parents):
        if problem := folders.if_dangling(part):
            raise ConfigError(f"{problem}: mount or put back what it leads to") from None


def _legacy(path: Path, text: str) -> str:
    """Comments may be in any code page, since nothing reads them."""
    lines = _STRING_OR_COMMENT.sub(r"\1", text).split("\n")
    for index, line in enumerate(lines):
        if charsets.UNDECODED.search(line):
            if (reread := charsets.as_legacy(line)) is None:
                raise _unknown_encoding(path, index + 1)
            lines[index] = reread
            logging.getLogger(__name__).warning(
                "%s, line %d: read as %s. Save it as UTF-8", path, index + 1, charsets.LEGACY
            )
    return "\n".join(lines)


def _unknown_encoding(path: Path, line: int) -> ConfigError:
    return ConfigError(f"{path}, line {line}: unknown encoding. Save it as UTF-8")


def parse_toml(text: str, source: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{source}: {error}{_culprit(text, str(error))}") from None


def _culprit(text: str, message: str) -> str:
    """Name the character that an error points at: pasted ones can look right. Not its whole line,
    which could be a key.
    """
    place = re.search(r"at line (\d+), column (\d+)\)$", message)
    found = place and text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if not found:
        return ""
    name = "" if found.isascii() else unicodedata.name(found, "")
    return f", which is {found!r}" + (f", a {name.lower()}" if name else "")


def check_format(table: dict[str, Any], version: int, source: object) -> None:
    found = table.pop("format", None)
    if found is None:
        raise ConfigError(f"{source}: `format` is missing: put back a copy")
    if found != version:
        newer = isinstance(found, int) and found > version
        remedy = "upgrade Fides" if newer else f"write `format = {version}`"
        raise ConfigError(f"{source}: `format` is {found!r}, and not {version}: {remedy}")


def replace_text(path: Path, text: str, mode: int = 0o644) -> None:
    """The file appears whole or not at all, and is on the disk when this returns."""
    with whole_file.replacing(path) as draft:
        _write(draft, text, mode)


def rewrite_settings(path: Path, text: str) -> None:
    """As `replace_text`, for a file of one's own folder, where a link is meant to be followed."""
    target = path.resolve() if path.is_symlink() and path.exists() else path
    if not os.access(target.parent, os.W_OK) and target != path:
        logging.getLogger(__name__).warning("%s is read-only, so %s is now a file", target, path)
        target = path
    replace_text(target, text)


def _write(draft: Path, text: str, mode: int) -> None:
    with open(draft, "x", encoding="utf-8", opener=lambda p, f: os.open(p, f, mode)) as file:
        file.write(text)


def read_key(path: Path) -> crypto.Signer:
    match = _KEY.fullmatch(" ".join(read_text(path).split()))
    if not match:
        raise ConfigError(f"{path} is not a Fides key file")
    return crypto.Signer(bytes.fromhex(match[1]))


def write_key(path: Path, signer: crypto.Signer) -> None:
    with whole_file.creating(path) as draft:
        _write(draft, f"fides-secret-key 1 {signer.secret.hex()}\n", 0o600)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    # The folder itself, so that wiping its data cannot let a second process at the same keys.
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"{path} is in use by another process: stop that one first") from None
        yield
    finally:
        os.close(descriptor)
