"""Reports from a confidential VM's kernel, through configfs-tsm."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fides_bft.enclave.backends.device import using

REPORTS = Path("/sys/kernel/config/tsm/report")


@contextmanager
def entry(reports: Path, provider: str) -> Iterator[Path]:
    """A folder for one request, whose files the kernel provides."""
    with using(reports, f"Run as root in a guest with configfs mounted and {provider} loaded"):
        folder = reports / f"fides-{os.urandom(8).hex()}"
        folder.mkdir()
        try:
            if (found := (folder / "provider").read_bytes().strip()) != provider.encode():
                raise ValueError(f"its provider is {found[:40]!r}")
            yield folder
        finally:
            folder.rmdir()


def exchange(folder: Path, inputs: dict[str, bytes], *outputs: str) -> list[bytes]:
    before = int((folder / "generation").read_bytes())
    for name, value in inputs.items():
        (folder / name).write_bytes(value)
    results = [(folder / name).read_bytes() for name in outputs]
    if int((folder / "generation").read_bytes()) != before + len(inputs):
        raise ValueError("a write was lost, or another process wrote to the same request")
    return results
