"""`python -m bench.neighbours`: one put at a time, beside a client that takes all that it can."""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Annotated

import typer

from bench import common
from fides_bft import kv
from fides_bft.admin import founding
from fides_bft.admin.local import LocalCluster, free_addresses
from fides_bft.cli.options import Store
from fides_bft.cli.scratch import wait_until_level
from fides_bft.net import loops
from soak import neighbours

_KINDS = {f"reads: {name}": calls for name, calls in neighbours.READS.items()} | {
    f"writes: {name}": calls for name, calls in neighbours.WRITES.items()
}
_TIMEOUT_S = 60


def beside_neighbours(
    seconds: Annotated[float, typer.Option(min=1)] = 20,
    only: Annotated[str, typer.Option(help="Only the neighbours with this in their name.")] = "",
    same_key: Annotated[bool, typer.Option(help="Give the neighbour our own key.")] = False,
    store: Store = "disk",
) -> None:
    """Each neighbour gets a new cluster of three, a process of its own and three sessions."""
    print(f"{'neighbour':40} calm p50    p50     p99     max  p99/calm  its calls")
    for kind in (kind for kind in _KINDS if only in kind):
        with tempfile.TemporaryDirectory(prefix="fides-") as name:
            folder, options = Path(name), founding.GenesisOptions(store=store)
            founding.found(folder, free_addresses(3), options, [("neighbour", "write")])
            key = None if same_key else folder / "neighbour.key"
            with LocalCluster(folder) as cluster:
                wait_until_level(cluster)
                loops.run(neighbours.prepare(folder))
                calm_ms = statistics.median(_puts_ms(folder, 2))
                took_ms, outcomes = _beside(kind, folder, key, seconds)
        p50, p99 = (took_ms[int(len(took_ms) * share)] for share in (0.5, 0.99))
        figures = f"{calm_ms:8.1f} {p50:6.1f} {p99:7.1f} {took_ms[-1]:7.0f} {p99 / calm_ms:9.1f}"
        print(f"{kind:40} {figures}  {dict(outcomes)}", flush=True)
    print("Times are in milliseconds.")


def _beside(
    kind: str, folder: Path, key: Path | None, seconds: float
) -> tuple[list[float], Counter[str]]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_pester, args=(kind, folder, key, seconds, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return _puts_ms(folder, seconds), ours.recv()
    finally:
        process.kill()
        process.join()


def _pester(kind: str, folder: Path, key: Path | None, seconds: float, pipe: Connection) -> None:
    calls, outcomes = _KINDS[kind](), Counter[str]()
    pipe.send(None)
    with suppress(TimeoutError):
        time.sleep(0.5)  # So that it finds the other client at work.
        pester = neighbours.pester(folder, key, calls, outcomes, _TIMEOUT_S)
        loops.run(asyncio.wait_for(pester, seconds))
    pipe.send(outcomes)


def _puts_ms(folder: Path, seconds: float) -> list[float]:
    took_ms, end_s = [], time.monotonic() + seconds
    with kv.Client(folder, timeout=_TIMEOUT_S) as db:
        while (began_s := time.monotonic()) < end_s:
            db.put(b"light", b"x")
            took_ms.append(1000 * (time.monotonic() - began_s))
    return sorted(took_ms)


if __name__ == "__main__":
    common.main(beside_neighbours)
