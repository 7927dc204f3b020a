"""What it costs a replica to catch up over a long, narrow link.

Of three replicas, the last is stopped while the others take writes. It then reaches them through
relays that share one rate. Its time runs from the first byte until it is level and says that it is
ready, so it includes the handshakes and the installing of a snapshot.
"""

import asyncio
import os
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from bench.common import BenchError, main
from fides_bft import kv, limits
from fides_bft.admin import founding
from fides_bft.admin.local import LocalCluster, free_addresses
from fides_bft.base.address import Address
from fides_bft.cli.scratch import wait_until, wait_until_level
from fides_bft.client.ops.backup import back_up
from fides_bft.client.ops.status import status
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import CLUSTER_FILE, Cluster
from fides_bft.lab.harness.relay import Bottleneck, Relay
from fides_bft.limits import KIB, MIB
from fides_bft.net import loops
from fides_bft.storage.snapshot_store import snapshot_name

_LAGGARD = 2
_VALUE_BYTES = 256 * KIB
_PATIENCE_S = 120.0


class Run(NamedTuple):
    missing_bytes: int
    moved_bytes: int
    seconds: float


def measure(
    by_snapshot: bool, rate_bytes_s: float, rtt_s: float, size_bytes: int, addresses: list[Address]
) -> Run:
    direct, relayed = addresses[: _LAGGARD + 1], addresses[_LAGGARD + 1 :]
    with tempfile.TemporaryDirectory(prefix="fides-") as name:
        folder = Path(name)
        # No checkpoint falls by itself, so the log is kept unless we ask for two.
        genesis_options = founding.GenesisOptions(store="memory", checkpoint_bytes=1024 * MIB)
        epoch = founding.found(folder, direct, genesis_options).epoch
        with LocalCluster(folder) as cluster:
            wait_until_level(cluster)
            cluster.kill(_LAGGARD)
            view = Cluster(epoch, (*relayed, direct[_LAGGARD]))
            (folder / cluster.names[_LAGGARD] / CLUSTER_FILE).write_text(view.to_toml())
            missing_bytes = (_snapshot if by_snapshot else _write)(cluster, size_bytes)
            commit = wait_until_level(cluster)[0]["commit"]
            link = Bottleneck(rate_bytes_s)
            relays = {
                near: Relay(far, rtt_s / 2, link)
                for near, far in zip(relayed, direct, strict=False)
            }
            seconds = loops.run(_catch_up(cluster, relays, link, missing_bytes, commit))
            if ("installed the snapshot" in cluster.log_path(_LAGGARD).read_text()) != by_snapshot:
                raise BenchError("the replica caught up by other means than the run is to measure")
            return Run(missing_bytes, link.carried_bytes, seconds)


def _write(cluster: LocalCluster, size_bytes: int) -> int:
    """Returns the size of the values."""
    count = max(1, size_bytes // _VALUE_BYTES)
    with kv.Client(str(cluster.folder), timeout=_PATIENCE_S) as db:
        for number in range(count):
            db.put(b"%d" % number, os.urandom(_VALUE_BYTES))
    return count * _VALUE_BYTES


def _snapshot(cluster: LocalCluster, size_bytes: int) -> int:
    """Returns its size. It holds the latest writes twice, since the store keeps a history."""
    _write(cluster, size_bytes - min(size_bytes // 2, limits.HISTORY_BYTES))
    settings = Settings.load(cluster.folder, None, _PATIENCE_S)
    with kv.Client(str(cluster.folder), timeout=_PATIENCE_S) as db:
        for _ in range(limits.HORIZON_ROUNDS):  # The log is kept that far behind a checkpoint.
            db.put(b"small", b"")
    for number in range(limits.SNAPSHOTS):
        path = cluster.folder / f"backup-{number}"
        checkpoint = loops.run(back_up(settings, path, lambda *_: None))
        path.unlink()
    kept = f"*/*/{snapshot_name(checkpoint.position)}"
    wait_until(cluster, lambda rows: len(list(cluster.folder.glob(kept))) == len(rows))
    return checkpoint.size_bytes


async def _catch_up(
    cluster: LocalCluster,
    relays: dict[Address, Relay],
    link: Bottleneck,
    missing_bytes: int,
    commit: int,
) -> float:
    settings = Settings.load(cluster.folder, None, _PATIENCE_S)

    async def is_done() -> bool:
        row = (await status(settings))["replicas"][_LAGGARD]
        if row["up"] and not row["trouble"] and row["commit"] < commit:
            raise BenchError(f"the replica was ready at commit {row['commit']} of {commit}")
        return bool(row["up"] and not row["trouble"])

    async with AsyncExitStack() as stack:
        for near, relay in relays.items():
            await relay.open(near)
            stack.push_async_callback(relay.close)
        cluster.start(_LAGGARD)
        deadline_s = time.monotonic() + _PATIENCE_S + 2 * missing_bytes / link.rate_bytes_s
        began_s = 0.0
        # Asking costs the replicas time, so it waits until the answer could be yes.
        while link.carried_bytes < missing_bytes or not await is_done():
            if time.monotonic() > deadline_s:
                raise BenchError(f"not caught up after {link.carried_bytes} bytes")
            if not link.carried_bytes:
                began_s = time.monotonic()
            await asyncio.sleep(0.02)
        return time.monotonic() - began_s


def catch_up(
    mbit: Annotated[
        list[float] | None, typer.Option(min=0.1, help="A link's rate. [default: 10, 32, 100, 200]")
    ] = None,
    rtt_ms: Annotated[float, typer.Option(min=0, help="Its round trip.")] = 150,
    seconds: Annotated[
        float, typer.Option(min=0.1, max=20, help="What is missing fills the link for this long.")
    ] = 8,
    base_port: Annotated[
        int | None, typer.Option(min=1, max=65530, help="The first of five. [default: any]")
    ] = None,
) -> None:
    """Print the bytes moved for each that was missing, and how much of the link those used."""
    print("| By | Mbit/s | Missing, MiB | Seconds | Moved / missing | Link use |")
    print("|---|--:|--:|--:|--:|--:|")
    for by in ("snapshot", "log"):
        for rate in mbit or (10, 32, 100, 200):
            ports = range(base_port, base_port + 5) if base_port else ()
            addresses = [Address("127.0.0.1", port) for port in ports] or free_addresses(5)
            rate_bytes_s = rate * 1e6 / 8
            size_bytes = int(seconds * rate_bytes_s)
            run = measure(by == "snapshot", rate_bytes_s, rtt_ms / 1000, size_bytes, addresses)
            print(
                f"| {by} | {rate:g} | {run.missing_bytes / MIB:.1f} | {run.seconds:.1f}"
                f" | {run.moved_bytes / run.missing_bytes:.2f}"
                f" | {run.missing_bytes / run.seconds / rate_bytes_s:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main(catch_up)
