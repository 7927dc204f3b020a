"""`fides import` and `fides export`."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft import limits
from fides_bft.cli import progress
from fides_bft.cli.options import HERE, Cluster, Key, Timeout, one_of, output
from fides_bft.errors import FidesError

if TYPE_CHECKING:
    from fides_bft.kv.import_export.rows import Names

_STREAM = "-"
_NOT_TEXT = ".xlsx", ".xls", ".ods", ".zip", ".gz", ".bz2", ".xz", ".zst"
"""Text under such a name would open in nothing."""

File = Annotated[
    str, typer.Argument(metavar="FILE", help="A path, or - for standard input or output.")
]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="jsonl|csv|tsv",
        callback=lambda form: form and one_of(form.lower(), ("jsonl", "csv", "tsv"), "--format"),
        help="If FILE's extension does not say.",
    ),
]
KeyName = Annotated[
    str, typer.Option("--key", metavar="NAME", help="The column or JSON field with the keys.")
]
ValueName = Annotated[
    str, typer.Option("--value", metavar="NAME", help="The column or JSON field with the values.")
]


def import_(
    file: File,
    form: Format = None,
    key_name: KeyName = "key",
    value_name: ValueName = "value",
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Such as cp1251, if FILE is not Unicode or Western."),
    ] = None,
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Load keys and values from JSON Lines, CSV or TSV.

    Every row is checked before any is written. If a key repeats, its last row wins.
    """
    from fides_bft import kv
    from fides_bft.kv.import_export import formats, importing, lines, rows
    from fides_bft.kv.import_export.spool import Spool

    names = _names(key_name, value_name)
    if encoding is not None and not lines.is_encoding(encoding):
        rule = "name a text encoding, such as utf-8, cp1251 or shift_jis"
        raise typer.BadParameter(rule, param_hint="--encoding")
    db = kv.AsyncClient(cluster, key=key, timeout=timeout)
    form = form or formats.by_extension(Path(file))
    notices: list[str] = []  # They wait, since a file that is refused needs only its error.
    with Spool() as spool, progress.showing("bytes") as show:
        with open(0 if file == _STREAM else file, "rb", closefd=file != _STREAM) as source:
            size_bytes = os.fstat(source.fileno()).st_size or None
            text = lines.read(
                source, encoding, notices.append, lambda done: show("Checking", done, size_bytes)
            )
            try:
                checked = formats.read(text, form, names, notices.append)
                importing.gather(checked, spool, notices.append)
            except rows.BadLine as error:
                where = "standard input" if file == _STREAM else file
                raise FidesError(f"{where}, {error}. Nothing was written") from None
        for notice in notices:
            _notify(notice)
        count = importing.send(spool, db, _notify, show)
    print(f"Imported {rows.counted(count, 'key')}.")


def export(
    file: File,
    prefix: Annotated[
        str, typer.Option("--prefix", metavar="PREFIX", help="Only the keys that begin with this.")
    ] = "",
    form: Format = None,
    key_name: KeyName = "key",
    value_name: ValueName = "value",
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Save one consistent state as JSON Lines, CSV or TSV.

    FILE must not exist. The format is JSON Lines unless the extension or --format gives another.
    """
    from fides_bft import kv
    from fides_bft.kv.import_export import exporting, formats, rows
    from fides_bft.kv.import_export.spool import Spool

    names, is_printed = _names(key_name, value_name), file == _STREAM
    if not formats.are_plain(names):
        rule = "use plain text that no spreadsheet would take for a formula"
        raise typer.BadParameter(rule, param_hint="--key and --value")
    if not form and (suffix := Path(file).suffix.lower()) in _NOT_TEXT:
        rule = f"an export is text, and not {suffix}: end its name with .jsonl, .csv or .tsv"
        raise typer.BadParameter(rule, param_hint="FILE")
    form = form or formats.by_extension(Path(file)) or "jsonl"
    target = nullcontext(output()) if is_printed else exporting.new_file(Path(file))
    shown = progress.showing("keys", is_hidden=is_printed and output().isatty())
    with Spool() as spool, target as out, shown as show:
        with kv.Client(cluster, key=key, timeout=timeout) as db:
            position = exporting.capture(db, os.fsencode(prefix), spool, show)
        count = exporting.write(spool, out, form, names, show)
    summary = f"Exported {rows.counted(count, 'key')} as {form}, at position {position}."
    print(summary, file=sys.stderr if is_printed else sys.stdout)


def _names(key: str, value: str) -> "Names":
    from fides_bft.kv.import_export import formats, rows

    names = rows.Names(key, value)
    if not formats.are_distinct(names):
        rule = "they must be two different names, and not one that the format keeps for itself"
        raise typer.BadParameter(rule, param_hint="--key and --value")
    return names


def _notify(notice: str) -> None:
    print(f"Note: {notice}.", file=sys.stderr)
