"""A throwaway cluster of real processes, for the demo and the benchmark."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fides_bft.admin import founding
from fides_bft.admin.local import LocalCluster, free_addresses
from fides_bft.client.ops import status
from fides_bft.client.settings import Settings
from fides_bft.errors import FidesError
from fides_bft.net import loops

_PATIENCE_S = 60.0


@contextmanager
def scratch_cluster(replicas: int, **genesis_options: Any) -> Iterator[LocalCluster]:
    with tempfile.TemporaryDirectory(prefix="fides-") as name:
        founding.found(
            Path(name), free_addresses(replicas), founding.GenesisOptions(**genesis_options)
        )
        with LocalCluster(Path(name)) as cluster:
            wait_until(cluster, lambda rows: not any(row["trouble"] for row in rows))
            yield cluster


def wait_until(
    cluster: LocalCluster, holds: Callable[[list[dict[str, Any]]], bool]
) -> list[dict[str, Any]]:
    """Wait for a condition on the status of the replicas that should be running."""
    settings = Settings.load(cluster.folder, None, 2.0)
    deadline_s = time.monotonic() + _PATIENCE_S
    while True:
        report = loops.run(status.status(settings))
        rows = [report["replicas"][index] for index in sorted(cluster.processes)]
        if all(row["up"] for row in rows) and holds(rows):
            return rows
        for index, process in cluster.processes.items():
            if process.poll() is not None:
                last_words = cluster.log_path(index).read_text().strip().rpartition("\n")[2]
                raise FidesError(f"{cluster.names[index]} ended: {last_words}")
        if time.monotonic() > deadline_s:
            raise FidesError(f"the cluster did not settle in {_PATIENCE_S:g} s: {rows}")
        time.sleep(0.05)


def wait_until_level(cluster: LocalCluster) -> list[dict[str, Any]]:
    return wait_until(
        cluster,
        lambda rows: (
            len({row["commit"] for row in rows}) == 1 and not any(row["trouble"] for row in rows)
        ),
    )
