"""Making a backup of all that one stopped replica holds, from a copy of its data."""

import errno
import logging
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from importlib.machinery import PathFinder
from pathlib import Path
from typing import TypeVar

from fides_bft.admin import restore
from fides_bft.application import StateMachine
from fides_bft.cluster import files
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.enclave.calls import Question, Response
from fides_bft.errors import ConfigError, FidesError, Halt
from fides_bft.replica.execution.app_host import AppHost
from fides_bft.replica.offline_replay import OfflineReplay, Recovered
from fides_bft.replica.ports import Ports
from fides_bft.server.apps import FolderApps, app_folders, find_app
from fides_bft.storage import folders
from fides_bft.storage.disk import RealDisk

R = TypeVar("R", bound=Response)

_SNAPSHOT = re.compile(r"(?:damaged-)?(?:snapshot|draft|incoming)-([0-9]+)")


class _Inert:
    """An enclave that is out of reach, and an outbox that leads nowhere."""

    generation = 0
    identity = None

    def ask(self, question: Question, kind: type[R]) -> R | None:
        return None

    def ignore(self, *_: object, **__: object) -> None:
        pass

    evidence = send = reply = skipped = committed = membership_changed = ignore


class _Copy(RealDisk):
    """Its files go by their originals' names, which outlast it."""

    def __init__(self, folder: Path, original: Path) -> None:
        super().__init__(folder)
        self._original = original

    def describe(self, name: str) -> str:
        return str(self._original / name)


class _Warnings(logging.Logger):
    def __init__(self) -> None:
        super().__init__("salvage", logging.WARNING)
        self.lines: list[str] = []

    def handle(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


class Salvage:
    """It only ever reads the replica's folder."""

    def __init__(self, path: Path, show: restore.Show = restore.unseen) -> None:
        self._show = show
        self._folder = ReplicaFolder.load(path)
        self._data = path / "data"
        self._reached = 0
        """The latest commit that any file shows the cluster to have made."""

    @property
    def app_path(self) -> str | None:
        """The folder in which the replica would find a user's application, or the current one."""
        module, is_users, _ = self._folder.cluster.epoch.charter.app.partition(":")
        folders = [str(folder) for folder in app_folders(self._folder)]
        holding = (f for f in folders if PathFinder.find_spec(module.partition(".")[0], [f]))
        return next(holding, folders[0]) if is_users else None

    def write(self, backup: Path) -> Recovered:
        """The folder of `backup` needs room for it and for a copy of the data."""
        charter = self._folder.cluster.epoch.charter
        with files.locked(self._folder.path), _no_bytecode():
            if not self._data.is_dir():
                problem = folders.if_dangling(self._data) or f"{self._data} is missing"
                raise ConfigError(f"{problem}, so there is nothing to recover")
            app = find_app(charter.app, charter.store, app_folders(self._folder))
            try:
                return self._attempt(app, backup, None)
            except Halt as halt:  # A store may open, and show its damage only when it is read.
                if not (self._data / "store").exists():
                    raise
                return self._attempt(app, backup, halt)

    def _attempt(self, app: type[StateMachine], backup: Path, failed: Halt | None) -> Recovered:
        """If an attempt has `failed`, this one goes without the store."""
        copy, logger, inert = backup.with_name("data"), _Warnings(), _Inert()
        try:
            unread = list(_copy(self._data, copy, self._show, but="store" if failed else None))
            self._show("Replaying the log", 0, None)
            disk, apps = _Copy(copy, self._data), FolderApps(app, copy / "store", logger)
            named = [int(match[1]) for name in disk.names() if (match := _SNAPSHOT.fullmatch(name))]
            parts = self._folder.identity, disk, inert, apps, inert, logger
            ports = Ports(self._folder.cluster.epoch, inert.ignore, *parts)
            with closing(OfflineReplay(ports)) as offline_replay:
                self._reached = max(
                    self._reached, offline_replay.app_host.progress.position, *named
                )
                found = offline_replay.recover()
                gaps = [*unread, *found.gaps]
                if self._reached > found.position:
                    gaps.append(f"its files show that the cluster reached commit {self._reached}")
                damage = [*found.damage, *logger.lines]
                damage += [f"its store was passed over: {failed}"] if failed else []
                damage = [self._with_original_paths(line, copy) for line in damage]
                if not (found.position or found.unordered):
                    causes = "".join(f": {line}" for line in [*damage, *gaps][:1])
                    raise ConfigError(f"{self._data} yields no commit to recover{causes}")
                _write(offline_replay.app_host, found, backup, self._show)
            return replace(found, gaps=gaps, damage=damage)
        finally:
            shutil.rmtree(copy, ignore_errors=True)

    def _with_original_paths(self, line: str, copy: Path) -> str:
        """What was done to the copy was not done to the replica's folder."""
        return line.replace(str(copy), str(self._data)).partition(" (set aside as ")[0]


def _write(app_host: AppHost, found: Recovered, backup: Path, show: restore.Show) -> None:
    notes = app_host.prepare_checkpoint()
    try:
        restore.write_unverified(backup, found.epoch, notes, app_host.app.snapshot(), show)
    except FidesError:
        raise
    except Exception as error:
        cause = error if isinstance(error, OSError) else repr(error)
        raise Halt(f"the application cannot make a snapshot: {cause}") from error


def _copy(source: Path, target: Path, show: restore.Show, but: str | None = None) -> Iterator[str]:
    """Yields a line for each file that is out of reach, or that a failing disk gives in part."""
    target.mkdir()
    yield from folders.dangling(source)
    for path in folders.contents(source):
        if path.name == but:
            continue
        if path.is_dir():
            yield from _copy(path, target / path.name, show)
        elif path.is_file():
            show(f"Copying {path.name}", 0, None)
            with (target / path.name).open("wb") as copy:
                try:
                    with path.open("rb", buffering=0) as file:
                        shutil.copyfileobj(file, copy)
                except OSError as error:
                    if error.errno != errno.EIO:
                        raise
                    yield f"{path} cannot be read past byte {copy.tell()}"


@contextmanager
def _no_bytecode() -> Iterator[None]:
    """The application may be in the replica's folder, where Python would write beside it."""
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
