"""Folders that may be links or mount points, and so cannot be renamed, removed or made anew."""

import shutil
from collections.abc import Iterator
from pathlib import Path

LOST_AND_FOUND = "lost+found"
"""It is the file system's own, and often only root may look in it."""


def contents(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.name != LOST_AND_FOUND)


def empty(folder: Path) -> None:
    for path in contents(folder):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def dangling(*folders: Path) -> Iterator[str]:
    """A line for each link that leads nowhere, among these folders and what is directly in them."""
    for folder in folders:
        for path in contents(folder) if folder.is_dir() else [folder]:
            if path.is_symlink() and not path.exists():
                yield f"{path} is a link to {path.readlink()}, which is missing"
