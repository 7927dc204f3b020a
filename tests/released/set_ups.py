"""`python -m tests.released.set_ups NEW-ARCHIVE`: how `set-ups-1.tar.xz` was made.

The release makes the folders. Today's code only looks on.
"""

import shutil
import tempfile
from pathlib import Path

from fides_bft.lab.harness.command import run_command
from tests.real.fleet import THREE
from tests.real.support import PATIENCE_S, reserve_ports
from tests.released import archives
from tests.released.mixed import MixedFleet, old_fides

FOUR = *THREE, "replica-3"
FOUNDERS = "ann", "bob", "cy"
NEWCOMER = "the-newcomer"
"""Of two replicas the one with the later name dials, so nobody need reach this one."""

# A card and a plan are signed with their addresses. No test listens on these.
_SIGNED_ADDRESSES = [f"127.0.0.1:{port}" for port in range(23_290, 23_294)]


def _found(folder, *options):
    old_fides("init", folder, "--base-port", reserve_ports(), *options)
    return MixedFleet(folder)


def _put(fleet, key):
    old_fides("put", key, "kept", "--cluster", fleet.folder, "--timeout", PATIENCE_S)


def rejoin(folder):
    with _found(folder, "--restart", "rejoin") as fleet:
        fleet.start_old(*THREE)
        epoch = fleet.level(after=0)  # The founding enclaves ended with `fides init`.
        _put(fleet, "resumed")
        fleet.kill("replica-2")
        fleet.start_old("replica-2")
        fleet.level(after=epoch)
        _put(fleet, "readmitted")
        fleet.level()
        assert fleet.on_the_release() == list(THREE)
        fleet.stop("replica-0")
        fleet.kill(*THREE[1:])


def untrusting(folder):
    """The threshold key has been made twice: at the founding, and when a member left."""
    with _found(folder, "--trusted", "none", "--replicas", 5) as fleet:
        fleet.start_old(*FOUR)
        _put(fleet, "five")
        old_fides("member", "remove", "replica-4", *fleet.options(*FOUR))
        _put(fleet, "four")
        fleet.level(after=0)
        assert fleet.on_the_release() == list(FOUR)
        fleet.stop("replica-0")
        fleet.kill(*FOUR[1:])
    shutil.rmtree(folder / "replica-4")


def joining(folder):
    _found(folder, "--store", "memory")
    old_fides("join", folder / NEWCOMER, "--address", _SIGNED_ADDRESSES[-1], "--cluster", folder)


def ceremony(folder):
    """All have dealt, and only bob has signed."""
    members = (f"--member={n}={a}" for n, a in zip(FOUNDERS, _SIGNED_ADDRESSES, strict=False))
    old_fides("ceremony", "plan", folder / "exchange", *members)
    for name in (*FOUNDERS, "ann", "bob"):
        old_fides("ceremony", "step", folder / "exchange", folder / name)


def make_all(archive: Path):
    with tempfile.TemporaryDirectory() as scratch:
        for make in (rejoin, untrusting, joining, ceremony):
            make(Path(scratch, make.__name__))
        archives.pack(Path(scratch), archive)


if __name__ == "__main__":
    run_command(make_all, FileExistsError)
