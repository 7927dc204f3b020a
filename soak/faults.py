"""`python -m soak.faults`."""

import random
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from fides_bft.cli import options
from fides_bft.cli.options import Ordering, Store, Trusted
from fides_bft.net import loops
from soak import common, history, nemesis, stream, trial
from soak.common import JsonFile
from soak.trial import Record, Trial


def faults(
    seconds: Annotated[
        float | None,
        typer.Option(min=0, help="At least this long (60), and until each kind of fault has come."),
    ] = None,
    kills: Annotated[
        int | None, typer.Option(min=1, help="Only kills, this many. Killing all counts as one.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="Decides the faults. Random if left out.")
    ] = None,
    replicas: Annotated[int | None, typer.Option(min=3, max=15)] = None,
    ordering: Ordering = None,
    trusted: Trusted = None,
    restart: Annotated[str, typer.Option(metavar="sealed|rejoin")] = "sealed",
    store: Store = "disk",
    json_file: JsonFile = None,
) -> None:
    """Kill, pause, partition and pester replicas under load, and check what the clients saw."""
    if kills and seconds is not None:
        raise typer.BadParameter("give --seconds or --kills, not both")
    genesis_options = options.genesis_options("kv", store, ordering, trusted, restart)
    plan = {
        name: getattr(genesis_options, name) for name in ("ordering", "store", "trusted", "restart")
    }
    replicas = replicas or options.least_replicas(genesis_options.trusted)
    common.check_writable(json_file)
    seed = random.randrange(2**32) if seed is None else seed
    wanted = Trial(seed, replicas=replicas, plan=plan)
    if kills:
        wanted.faults, wanted.kinds = kills, nemesis.KILLS
    else:
        wanted.faults, wanted.seconds = len(nemesis.KINDS), 60 if seconds is None else seconds
        wanted.calls = 100
    print(f"seed {seed}: {replicas} replicas, {', '.join(plan.values())}", flush=True)
    run_and_report(wanted, json_file)


def run_and_report(wanted: Trial, json_file: Path | None) -> None:
    with tempfile.TemporaryDirectory(prefix="fides-") as name:
        record = loops.run(trial.run(wanted, Path(name)))
        evidence = _keep(record, Path(name)) if record.failures else None
    figures = _figures(record)
    rows = [(f"faults: {kind}", count) for kind, count in figures["faults"].items()]
    rows += [(f"calls: {outcome}", count) for outcome, count in figures["calls"].items()]
    rows += [
        (name.replace("_", " "), "not checked" if value is None else value)
        for name, value in figures.items()
        if not isinstance(value, dict)
    ]
    common.print_table(rows)
    if evidence:
        print(f"the history, the faults and the cluster's folder are in {evidence}")
    shape = {"seed": wanted.seed, "replicas": wanted.replicas, **wanted.plan}
    common.conclude(shape | figures | {"evidence": evidence}, record.failures, json_file)


def _figures(record: Record) -> dict[str, Any]:
    outcomes = Counter(call.outcome for call in record.registers.history)
    verdicts = {finding.verdict for finding in record.findings}
    return {
        "faults": dict(sorted(Counter(fault.kind for _, fault in record.faults).items())),
        "calls": {outcome: outcomes[outcome] for outcome in ("ok", "unknown", "rejected")},
        "seconds": round(record.seconds, 1),
        "checkpoints": record.checkpoints,
        "state_transfers": record.transfers,
        "tracebacks_logged": record.tracebacks,
        "acknowledged_keys": record.stream.acknowledged * stream.BATCH_KEYS,
        "lost_keys": record.lost_keys,
        "level_at_commit": record.level_at,
        "history": max(verdicts, default="linearizable"),
    }


def _keep(record: Record, cluster: Path) -> str:
    folder = Path(tempfile.mkdtemp(prefix="fides-failure-"))
    history.save(folder / "history.jsonl", record.registers.history)
    (folder / "faults.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(record.faults))
    (folder / "batches.json").write_bytes(msgspec.json.encode(record.stream.outcomes))
    shutil.copytree(cluster, folder / "cluster")
    return str(folder)


if __name__ == "__main__":
    common.main(faults)
