"""Commands that read and write a cluster's data."""

import contextlib
import math
import os
import select
import stat
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft import limits
from fides_bft.cli.options import HERE, Cluster, Key, Timeout, output
from fides_bft.errors import FidesError, OutcomeUnknown

if TYPE_CHECKING:
    from fides_bft import kv

Name = Annotated[str, typer.Argument(metavar="KEY", help="Any text, up to 4 KiB.")]
Prefix = Annotated[
    str, typer.Argument(metavar="[PREFIX]", help="Only the keys that begin with this.")
]


def _client(cluster: Path, key: Path | None, timeout: float) -> "kv.Client":
    from fides_bft import kv

    return kv.Client(cluster, key=key, timeout=timeout)


def _escaped(data: bytes) -> bytes:
    """Text stays as it is. What could break a line or steer a terminal becomes an escape."""
    text = data.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    if not text.isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text.encode()


def put(
    name: Name,
    value: Annotated[
        str,
        typer.Argument(metavar="VALUE", help="Any text. If it begins with -, put -- before it."),
    ],
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Set a key."""
    with _client(cluster, key, timeout) as db:
        db.put(os.fsencode(name), os.fsencode(value))


def get(
    name: Name, cluster: Cluster = HERE, key: Key = None, timeout: Timeout = limits.TIMEOUT_S
) -> None:
    """Print a key's value. Exits with 1 if it is missing."""
    with _client(cluster, key, timeout) as db:
        value = db.get(os.fsencode(name))
    if value is None:
        raise FidesError(f"there is no key {name!r}")
    if output().isatty():
        value = b"\n".join(map(_escaped, value.split(b"\n")))
    output().write(value + b"\n")


def delete(
    name: Name, cluster: Cluster = HERE, key: Key = None, timeout: Timeout = limits.TIMEOUT_S
) -> None:
    """Remove a key. Exits with 1 if it was missing."""
    with _client(cluster, key, timeout) as db:
        if not db.delete(os.fsencode(name)):
            raise FidesError(f"there is no key {name!r}")


def scan(
    prefix: Prefix = "",
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """List keys and values in order. Each pair is a line, with a tab between."""
    with _client(cluster, key, timeout) as db:
        for name, value in db.scan(os.fsencode(prefix)):
            output().write(b"%b\t%b\n" % (_escaped(name), _escaped(value)))


def watch(
    prefix: Prefix = "",
    after: Annotated[
        int | None,
        typer.Option(min=0, metavar="POSITION", help="Resume after this change, and not from now."),
    ] = None,
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Print each change, until Ctrl-C.

    A line has the position, put or delete, the key and any value, with tabs between.
    """
    with contextlib.suppress(KeyboardInterrupt), _client(cluster, key, timeout) as db:
        changes = db.watch(os.fsencode(prefix), after=after)
        print(f"Watching after position {changes.position}.", file=sys.stderr, flush=True)
        _end_with_reader(output().fileno())
        try:
            while True:
                output().write(b"".join(map(_line, changes.poll(math.inf))))
                output().flush()
        except OutcomeUnknown as error:
            raise FidesError(f"{error}. Resume with --after {changes.position}") from None


def _end_with_reader(descriptor: int) -> None:
    """Or `fides watch | head -1` would hang until one more change came to break the pipe."""

    def wait() -> None:
        poller = select.poll()
        poller.register(descriptor, select.POLLERR)
        poller.poll()
        os._exit(1)  # As for any broken pipe. A watch holds nothing that needs releasing.

    if stat.S_ISFIFO(os.fstat(descriptor).st_mode):
        threading.Thread(target=wait, daemon=True).start()


def _line(change: "kv.Change") -> bytes:
    if change.value is None:
        return b"%d\tdelete\t%b\n" % (change.position, _escaped(change.key))
    return b"%d\tput\t%b\t%b\n" % (change.position, _escaped(change.key), _escaped(change.value))


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to write.")],
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Save a running cluster's state, as f+1 of its members sign it."""
    from fides_bft.cli import progress
    from fides_bft.client.ops.backup import back_up
    from fides_bft.client.settings import Settings
    from fides_bft.net import loops

    settings = Settings.load(cluster, key, timeout)
    with progress.showing("bytes") as show:
        checkpoint = loops.run(back_up(settings, file, show))
    print(f"Saved commit {checkpoint.position} to {file} ({file.stat().st_size:,} bytes).")
