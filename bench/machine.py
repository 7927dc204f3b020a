"""The hardware and versions that go with a set of figures."""

import os
import platform
import re
import subprocess
import tempfile
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from fides_bft.consensus.rules import DEFAULT_RULE


def describe() -> dict[str, Any]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    scratch = Path(tempfile.gettempdir()).resolve()
    mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "hardware": {
            "cpu": model[1] if model else platform.machine(),
            "cores": len(os.sched_getaffinity(0)),
            "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
            "file_system": next(mounts[at] for at in (scratch, *scratch.parents) if at in mounts),
            "load_average_at_start": round(os.getloadavg()[0], 2),
        },
        "versions": {
            "system": platform.platform(),
            "python": platform.python_version(),
            "fides": metadata.version("fides-bft"),
            "commit": _commit(),
        },
        "ordering": DEFAULT_RULE,
    }


def summary(description: dict[str, Any]) -> str:
    hardware = description["hardware"]
    text = "{cores} cores of {cpu}, {memory_gib} GiB, {file_system}.".format_map(hardware)
    if hardware["file_system"] in ("tmpfs", "ramfs"):
        text += " Nothing was synced to a disk: set TMPDIR to a folder on one."
    return text


def _commit() -> str | None:
    command = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty"]
    try:
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return None
