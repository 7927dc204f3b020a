"""The first release, unpacked from this repository's history, and run by this same Python."""

import compileall
import io
import subprocess
import tarfile
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

COMMIT = "1728bd1"
ROOT = Path(__file__).parents[2]
SOURCE = ROOT / ".release_cache" / COMMIT / "src"


class NoHistory(Exception):
    """As in a shallow clone, or a source distribution."""


@cache
def environment():
    """The variables under which Python, and any Python that it starts, imports the release."""
    if not SOURCE.exists():
        _unpack()
    return {"PYTHONPATH": str(SOURCE)}


def _git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, check=True).stdout


def _unpack():
    try:
        _git("cat-file", "-e", f"{COMMIT}^{{commit}}")
    except (FileNotFoundError, subprocess.CalledProcessError):
        raise NoHistory(f"it needs git, and a clone whose history holds {COMMIT}") from None
    SOURCE.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SOURCE.parent) as scratch:
        with tarfile.open(fileobj=io.BytesIO(_git("archive", COMMIT, "src"))) as archive:
            archive.extractall(scratch, filter="data")
        compileall.compile_dir(Path(scratch, "src"), ddir=SOURCE, quiet=1)
        with suppress(OSError):  # Another process was quicker.
            Path(scratch, "src").rename(SOURCE)
    assert SOURCE.exists()
