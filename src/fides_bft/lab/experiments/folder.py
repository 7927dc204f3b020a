"""A run's folder. Every file appears whole or not at all, so a run may be killed at any time."""

import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import msgspec

from fides_bft.cluster import files
from fides_bft.errors import ConfigError
from fides_bft.lab.model.costs import Costs
from fides_bft.lab.points import Point, Result

T = TypeVar("T")

_FORMAT = 1
_RUN_FILE, _COSTS_FILE = "run.json", "costs.json"


class Run(msgspec.Struct, frozen=True):
    format: int
    preset: str
    cores: int
    machine: str


class Folder:
    def __init__(self, path: Path, preset: str) -> None:
        self.path = path
        run = _read(path / _RUN_FILE, Run)
        if run is None:
            if any(not each.name.startswith(f".{_RUN_FILE}.") for each in path.iterdir()):
                raise ConfigError(f"{path} is not empty and holds no run: choose a new folder")
            run = Run(_FORMAT, preset, _cores(), _machine())
            self._write(_RUN_FILE, run)
        if run.format != _FORMAT:
            raise ConfigError(f"{path} is from another release of Fides: choose a new folder")
        if run.preset != preset:
            raise ConfigError(
                f"{path} holds a run of the preset {run.preset}, not {preset}:"
                f" give --preset {run.preset}, or choose a new folder"
            )
        self.run = run
        shutil.rmtree(path / "scratch", ignore_errors=True)
        (path / "points").mkdir(exist_ok=True)

    def costs(self) -> Costs | None:
        costs = _read(self.path / _COSTS_FILE, Costs)
        if costs is None and any((self.path / "points").glob("simulated-*")):
            raise ConfigError(
                f"{self.path / _COSTS_FILE} is gone, and the simulated points rest on it:"
                " put it back, or choose a new folder"
            )
        return costs

    def keep_costs(self, costs: Costs) -> None:
        self._write(_COSTS_FILE, costs)

    def result(self, point: Point) -> Result | None:
        kept = _read(self.path / _name(point), tuple[Point, Result])
        return kept and kept[1]

    def keep(self, point: Point, result: Result) -> None:
        self._write(_name(point), (point, result))

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """In the run's folder, so that its disk is the one measured and a rerun can clear it."""
        parent = self.path / "scratch"
        parent.mkdir(exist_ok=True)
        try:
            yield Path(tempfile.mkdtemp(dir=parent)).resolve()
        finally:
            shutil.rmtree(parent, ignore_errors=True)

    def _write(self, name: str, value: object) -> None:
        files.replace_text(self.path / name, msgspec.json.encode(value).decode() + "\n")


@contextmanager
def opened(path: Path, preset: str) -> Iterator[Folder]:
    if path.exists() and not path.is_dir():
        raise ConfigError(f"{path} is not a folder: choose a new one")
    path.mkdir(parents=True, exist_ok=True)
    with files.locked(path):
        yield Folder(path, preset)


def _name(point: Point) -> str:
    return f"points/{point.source}-{point.key}.json"


def _read(path: Path, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except FileNotFoundError:
        return None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        remedy = "remove it" if path.parent.name == "points" else "choose a new folder"
        raise ConfigError(f"{path} is damaged ({error}): {remedy}") from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _machine() -> str:
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{_cores()} cores of {processor.strip().lstrip(': ')}, {memory_gib:.1f} GiB,"
        f" {platform.system()} {platform.release()}, Python {platform.python_version()},"
        f" Fides {version('fides-bft')}"
    )
