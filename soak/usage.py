"""What a replica and its enclave use, as Linux counts it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fides_bft.admin.local import LocalCluster
from fides_bft.limits import KIB
from soak.common import SoakError


@dataclass(frozen=True)
class Usage:
    resident_bytes: int
    peak_bytes: int
    """Since the replica last started."""
    cpu_s: float
    disk_bytes: int
    """The lengths of the files in its folder, and of its output."""


def of_cluster(cluster: LocalCluster) -> list[Usage]:
    return [of_replica(cluster, index) for index in range(len(cluster.names))]


def of_replica(cluster: LocalCluster, index: int) -> Usage:
    check_alive(cluster)
    pid = cluster.processes[index].pid
    family = [pid, *children(pid)]
    return Usage(
        sum(_memory_bytes(member, "VmRSS") for member in family),
        sum(_memory_bytes(member, "VmHWM") for member in family),
        sum(map(_cpu_s, family)),
        sum(stat.st_size for _, stat in files(cluster.folder / cluster.names[index]))
        + cluster.log_path(index).stat().st_size,
    )


def check_alive(cluster: LocalCluster) -> None:
    for index, process in cluster.processes.items():
        if process.poll() is not None:
            last_words = cluster.log_path(index).read_text().strip().rpartition("\n")[2]
            raise SoakError(
                f"{cluster.names[index]} ended by itself with status {process.returncode}:"
                f" {last_words}"
            )


def children(pid: int) -> list[int]:
    found = []
    for other in (int(path.name) for path in Path("/proc").iterdir() if path.name.isdigit()):
        with suppress(OSError):  # It has just ended.
            if int(_stat(other)[1]) == pid:
                found.append(other)
    return found


def is_paused(pid: int) -> bool:
    return _stat(pid)[0] == "T"


def files(folder: Path) -> Iterator[tuple[Path, os.stat_result]]:
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with suppress(FileNotFoundError):  # It has just been pruned.
                yield path, path.stat()


def _stat(pid: int) -> list[str]:
    """The fields that follow the command's name, which may hold anything."""
    return Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()


def _cpu_s(pid: int) -> float:
    user_ticks, system_ticks = map(int, _stat(pid)[11:13])
    return (user_ticks + system_ticks) / os.sysconf("SC_CLK_TCK")


def _memory_bytes(pid: int, field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    if found is None:
        raise SoakError(f"process {pid}, a replica or its enclave, has ended")
    return int(found[1]) * KIB
