"""Folders that may be links or mount points, and so cannot be renamed, removed or made anew."""

import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

LOST_AND_FOUND = "lost+found"
"""It is the file system's own, and often only root may look in it."""


def contents(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.name != LOST_AND_FOUND)


def remove(paths: Iterable[Path]) -> None:
    """Of a link, only the link."""
    for path in paths:
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def if_dangling(path: Path) -> str | None:
    """A line that says so, if this is a link that leads nowhere."""
    if os.path.islink(path) and not os.path.exists(path):  # noqa: PTH110, PTH114 - they never raise
        return f"{path} is a link to {path.readlink()}, which is missing"
    return None


def dangling(*folders: Path) -> Iterator[str]:
    """Those lines for these folders, and for what is directly in them."""
    for folder in folders:
        yield from filter(None, map(if_dangling, contents(folder) if folder.is_dir() else [folder]))
