"""`python -m bench.scaling`

CPU time is a replica's and its enclave's, in user and kernel mode. Bytes sent are those to other
replicas, with TLS and without TCP's headers. Both are means over the replicas. A vertex's overhead
is its encoded size less its requests, taken from the vertices that the first replica logged.
"""

import json
import statistics
import sys
from pathlib import Path
from typing import Annotated

import psutil
import typer

from bench import links, machine, report
from bench.common import BenchError, Figures, main
from fides_bft import kv, limits
from fides_bft.admin.local import LocalCluster
from fides_bft.base import codec
from fides_bft.cli.bench import run_load
from fides_bft.cli.scratch import scratch_cluster, wait_until_level
from fides_bft.cluster.config import Cluster, ReplicaFolder
from fides_bft.lab.harness.load import Load, random_pairs
from fides_bft.net import loops
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.disk import RealDisk

_WARM_UP_PUTS = 3
COLUMNS = {
    "replicas": "n",
    "rounds": "Rounds",
    "cpu_ms": "CPU ms a round",
    "enclave_cpu_ms": "Of that, enclave",
    "log_bytes": "Log bytes a round",
    "sent_bytes": "Bytes sent a round",
    "vertex_bytes": "Vertex overhead, bytes",
}


def run(replicas: int, seconds: float) -> Figures:
    with scratch_cluster(replicas) as cluster:
        with kv.Client(cluster.folder, timeout=60) as db:
            for pair in random_pairs(_WARM_UP_PUTS):
                db.put(*pair)
        first_round, before = _totals(cluster)
        figures = loops.run(run_load(cluster.folder, "kv", Load(1, 1, seconds, warm_up_s=0.0)))
        last_round, after = _totals(cluster)
        cluster.stop()
        overheads = _overheads(cluster, range(first_round + 1, last_round + 1))
    rounds = last_round - first_round
    return {
        "replicas": replicas,
        "rounds": rounds,
        **{name: round((after[name] - before[name]) / replicas / rounds, 4) for name in after},
        "vertex_bytes": statistics.median(overheads),
        "vertex_bytes_mean": round(statistics.mean(overheads), 1),
        "vertex_bytes_most": max(overheads),
        **figures,
    }


def _totals(cluster: LocalCluster) -> tuple[int, Figures]:
    """The round, and sums over the replicas since they started."""
    top = max(row["round"] for row in wait_until_level(cluster))
    hosts = [psutil.Process(process.pid) for process in cluster.processes.values()]
    enclaves = [child for host in hosts for child in host.children()]
    cpu_ms = {p: 1000 * (p.cpu_times().user + p.cpu_times().system) for p in hosts + enclaves}
    own = set().union(*(links.of_process(host.pid) for host in hosts))
    sent = links.sent_bytes([address.port for address in Cluster.load(cluster.folder).addresses])
    return top, {
        "cpu_ms": sum(cpu_ms.values()),
        "enclave_cpu_ms": sum(cpu_ms[enclave] for enclave in enclaves),
        "sent_bytes": sum(sent.get(link, 0) for link in own if link[::-1] in own),
        # A segment ends in zeros, written ahead of its records.
        "log_bytes": sum(
            len(path.read_bytes().rstrip(b"\0")) for path in cluster.folder.glob("*/data/log-*")
        ),
    }


def _overheads(cluster: LocalCluster, rounds: range) -> list[int]:
    home = ReplicaFolder.load(cluster.folder / cluster.names[0])
    dag_store = DagStores(RealDisk(home.path / "data"), home.identity, lambda _: None).open(
        home.cluster.epoch
    )
    try:
        if dag_store.floor:
            raise BenchError("the log was pruned, so its growth is unknown: lower --seconds")
        places = [
            (round, source) for round in rounds for source in codec.bits(dag_store.sources(round))
        ]
        vertices = filter(None, map(dag_store.read, places))
        return [len(codec.encode(vertex)) - vertex.payload_bytes for vertex in vertices]
    finally:
        dag_store.close()


def scaling(
    sizes: Annotated[str, typer.Option(help="Numbers of replicas, with commas.")] = "3,5,11,21",
    seconds: Annotated[float, typer.Option(min=1, max=600, help="For each size.")] = 8,
    json_file: Annotated[
        Path | None, typer.Option("--json", dir_okay=False, help="Write every raw figure here.")
    ] = None,
) -> None:
    """Measure what a round costs one replica as the cluster grows, under one put at a time."""
    counts = [int(size) if size.isdecimal() else 0 for size in sizes.split(",")]
    if not all(1 <= count <= limits.MEMBERS for count in counts):
        raise typer.BadParameter(f"give numbers from 1 to {limits.MEMBERS}", param_hint="--sizes")
    runs: list[Figures] = []
    results = {"benchmark": "scaling", **machine.describe(), "seconds": seconds, "runs": runs}
    for count in counts:
        print(f"{count} replicas", file=sys.stderr)
        runs.append(run(count, seconds))
        if json_file:
            json_file.write_text(json.dumps(results, indent=2) + "\n")
    cells = [[report.amount(figures[name]) for name in COLUMNS] for figures in runs]
    print(report.markdown(list(COLUMNS.values()), cells))
    print(f"\nFor one replica, over {seconds:g} s. {machine.summary(results)}")


if __name__ == "__main__":
    main(scaling)
