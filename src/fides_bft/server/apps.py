"""Finding an application's class, and making instances of it over a folder."""

import importlib
import inspect
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from logging import Logger
from pathlib import Path

from fides_bft.application import Context, DurableStateMachine, StateMachine
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.errors import ConfigError, Halt
from fides_bft.objects.replicated import Replicated, schema_of
from fides_bft.server.store_folder import StoreFolder

_BUILT_IN = {
    ("kv", "disk"): "fides_bft.kv.disk:DiskKeyValue",
    ("kv", "memory"): "fides_bft.kv.memory:MemoryKeyValue",
    ("null", "disk"): "fides_bft.server.apps:Null",
    ("null", "memory"): "fides_bft.server.apps:Null",
}


class Null(StateMachine):
    """Does nothing, for measuring ordering alone."""

    def apply(self, command: bytes, context: Context) -> bytes:
        return b""

    def snapshot(self) -> Iterable[bytes]:
        return ()

    def restore(self, chunks: Iterable[bytes]) -> None:
        pass


def app_folders(folder: ReplicaFolder) -> list[Path]:
    """Where a replica looks for its application."""
    return [Path.cwd(), folder.path.resolve(), Path(folder.settings.app_path or Path.cwd())]


def find_app(app: str, store: str, search: Iterable[Path]) -> type[StateMachine]:
    """`search` lists folders to look in after the installed packages."""
    module, _, name = _BUILT_IN.get((app, store), app).partition(":")
    if not module or not name:
        raise ConfigError(f"the app {app!r} is neither kv nor MODULE:CLASS")
    if (app, store) not in _BUILT_IN:
        sys.path += [str(folder) for folder in search if str(folder) not in sys.path]
    try:
        found = getattr(importlib.import_module(module), name)
    except ConfigError as error:  # It was found, and a class in it was refused.
        raise ConfigError(f"cannot load the app {app}: {error}") from None
    except (Exception, SystemExit) as error:
        raise ConfigError(
            f"cannot load the app {app}: {error!r}. Install it, or put it in the current folder"
        ) from None
    return checked_app(app, found)


def checked_app(app: str, found: object) -> type[StateMachine]:
    if not (isinstance(found, type) and issubclass(found, StateMachine)):
        raise ConfigError(f"the app {app} is not a subclass of fides_bft.StateMachine")
    if inspect.isabstract(found):
        raise ConfigError(f"the app {app} lacks {', '.join(sorted(found.__abstractmethods__))}")
    if issubclass(found, Replicated) and schema_of(found).name != app.partition(":")[2]:
        raise ConfigError(f"clients know the app {app} as {found.__name__}: give it by that name")
    return found


class FolderApps:
    def __init__(self, app_class: type[StateMachine], directory: Path, logger: Logger) -> None:
        self._class = app_class
        self._folder = StoreFolder(directory, app_class.__module__ == "fides_bft.kv.disk")
        self._logger = logger

    def load(self) -> tuple[StateMachine, Mapping[bytes, bytes]]:
        app = self._new()
        if not isinstance(app, DurableStateMachine):
            return app, {}
        folder = self._folder
        if folder.may_open():
            if not (found := folder.contents()):
                self._logger.warning("building the state anew, since %s is empty", folder.path)
            folder.check_before_opening(found)
            is_damaged = False
            try:
                if notes := app.open(folder.path):
                    folder.claim()
                    return app, notes
            except OSError as error:
                is_damaged = True
                self._logger.warning("rebuilding the state, since it does not open: %s", error)
            with suppress(Exception):  # Even half open, it may hold a lock that the next one needs.
                app.close()
            folder.check_ours(found, is_damaged)
        return self.blank(), {}

    def blank(self) -> StateMachine:
        app = self._new()
        if isinstance(app, DurableStateMachine):
            try:
                self._folder.empty()
                app.open(self._folder.path)
            except OSError as error:
                raise Halt(f"cannot make {self._folder.path}: {error}") from error
        return app

    def _new(self) -> StateMachine:
        try:
            return self._class()
        except (Exception, SystemExit) as error:
            raise ConfigError(f"{self._class.__name__}() failed with {error!r}") from error
