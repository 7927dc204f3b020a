"""`python -m tests.released.record [NAME]`: note what this version promises to later ones.

It adds any new public names to `surface.txt`. Given a name, it also stores data in today's formats
as NAME.tar.xz. Do that for each release that changes a format, as format-N, and never replace an
archive.

The pinned bytes and the transcript come from `recording`.
"""

import inspect
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import typer

import fides_bft
from fides_bft import cli, kv, limits, testing
from fides_bft.cluster.config import ReplicaSettings
from fides_bft.gateway.http.routes import ROUTES
from tests.real.durability import request_checkpoint, stop, wait_for_snapshot
from tests.real.support import PATIENCE_S, fides, found, running, wait_until_level
from tests.released import archives, release
from tests.released.golden import HERE
from tests.released.stock import Stock

SURFACE = HERE / "surface.txt"
_MADE_BY_CLIENTS = kv.Watch, kv.AsyncWatch, fides_bft.AsyncProxy


def surface():
    """A line for each command, option, route, class, method, parameter and agreed limit."""
    lines = {f"{route.method} {route.path}" for route in ROUTES}
    lines.update(_of_command("fides", typer.main.get_command(cli.app_for(""))))
    for module in (fides_bft, kv, testing):
        for name in module.__all__:
            lines.update(_of_python(f"{module.__name__}.{name}", getattr(module, name)))
    agreed = re.findall(r"^(\w+) =", inspect.getsource(limits.agreed), re.M)
    for name in (*agreed, "MEMBERS", "REASON_CHARS", "EVIDENCE_BYTES"):
        lines.add(f"agreed {name} = {getattr(limits, name)}")
    return lines


def _of_command(path, command):
    yield path
    yield from (f"{path} {o}" for each in command.params for o in each.opts if o.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from _of_command(f"{path} {name}", inner)


def _of_python(path, found):
    yield path
    if inspect.isclass(found):
        ours = [base for base in found.__mro__ if base.__module__.startswith("fides_bft")]
        for name in {name for base in ours for name in vars(base)}:
            if not name.startswith("_") or (name == "__init__" and found not in _MADE_BY_CLIENTS):
                yield from _of_python(f"{path}.{name}", getattr(found, name))
    elif inspect.isroutine(found):
        for place, each in enumerate(inspect.signature(found).parameters.values()):
            if each.name != "self" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                yield f"{path}({each.name}) " + (
                    "named" if each.kind == each.KEYWORD_ONLY else f"{place}"
                )


def store_kv(folder, *options, replicas):
    """Two epochs, a snapshot, and writes that only the log holds."""
    with running(found(folder, *options, replicas=replicas)) as cluster:
        with kv.Client(folder, timeout=PATIENCE_S) as db:
            db.put_many({b"text": b"one", b"\xff\x00": b"", b"gone": b"soon"})
            public = fides("client", "key", folder / "later.key").stdout.split()[-5]
            members = [word for name in cluster.names for word in ("--as", folder / name)]
            fides("client", "add", "later", public, "--cluster", folder, *members)
            db.delete(b"gone")
            fides("backup", folder / "backup.fides", "--cluster", folder)
            db.transact(expect={b"text": b"one"}, put={b"text": b"two"}, incr={b"count": 7})
            db.cas(b"count", b"7", b"8")
        wait_until_level(folder)
        stop(cluster, 0)
        for index in list(cluster.processes):
            cluster.kill(index)


def store_objects(folder):
    found(folder, "--app", "tests.released.stock:Stock", replicas=1)
    with running(folder), Stock.connect(folder, timeout=PATIENCE_S) as stock:
        stock.receive("pears", 3)
        wait_for_snapshot(folder, 0, request_checkpoint(folder))
        stock.receive("plums", 4)
    (folder / "replica-0" / "replica.toml").write_text(ReplicaSettings("replica-0").to_toml())


def archive(name):
    with tempfile.TemporaryDirectory() as scratch, chdir(release.ROOT):
        store_kv(Path(scratch, "disk"), replicas=3)
        store_kv(Path(scratch, "plain"), "--store", "memory", "--trusted", "none", replicas=4)
        store_objects(Path(scratch, "objects"))
        archives.pack(Path(scratch), HERE / f"{name}.tar.xz")


def add_to_surface():
    known = SURFACE.read_text().splitlines() if SURFACE.exists() else []
    SURFACE.write_text("".join(f"{line}\n" for line in sorted(surface().union(known))))


if __name__ == "__main__":
    add_to_surface()
    for name in sys.argv[1:]:
        archive(name)
