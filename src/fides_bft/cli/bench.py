"""`fides bench`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft import limits
from fides_bft.cli import options
from fides_bft.cli.options import Json, Ordering, Replicas, Store, Trusted

if TYPE_CHECKING:
    from fides_bft.lab.harness.load import Load


async def run_load(folder: Path, app: str, load: "Load") -> dict[str, float]:
    from fides_bft import client, kv
    from fides_bft.lab.harness.load import measure, random_commands, random_pairs

    if app == "null":
        async with client.AsyncClient(folder, timeout=60) as raw:
            return await measure(lambda _: raw.submit_many(random_commands(load.batch)), load)
    async with kv.AsyncClient(folder, timeout=60) as db:
        if load.batch == 1:
            return await measure(lambda _: db.put(*random_pairs(1)[0]), load)
        return await measure(lambda _: db.put_many(random_pairs(load.batch)), load)


def bench(
    replicas: Replicas = None,
    store: Store = "disk",
    ordering: Ordering = None,
    trusted: Trusted = None,
    app: Annotated[
        str, typer.Option(metavar="kv|null", help="null measures ordering alone.")
    ] = "kv",
    batch: Annotated[
        int, typer.Option(min=1, max=limits.REQUEST_COMMANDS, help="Puts in each call.")
    ] = 1000,
    concurrency: Annotated[int, typer.Option(min=1, max=10_000, help="Calls in flight.")] = 32,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, help="After 1 s of warm-up.")] = 10,
    rate: Annotated[
        float | None, typer.Option(min=1, help="Puts offered a second, if not all it can take.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure a temporary local cluster. It times random 50-byte inserts, at the client."""
    from fides_bft.cli.scratch import scratch_cluster
    from fides_bft.lab.harness.load import Load
    from fides_bft.net import loops

    plan = {
        "app": options.one_of(app, ("kv", "null"), "--app"),
        "store": options.one_of(store, ("disk", "memory"), "--store"),
        "ordering": options.ordering_or_default(ordering),
    }
    plan["trusted"] = options.trusted_or_default(trusted, plan["ordering"])
    replicas = replicas or options.least_replicas(plan["trusted"])
    with scratch_cluster(replicas, **plan) as cluster:
        figures = loops.run(
            run_load(cluster.folder, app, Load(batch, concurrency, seconds, rate=rate))
        )
    if as_json:
        shape = {
            "replicas": replicas,
            "batch": batch,
            "concurrency": concurrency,
            "seconds": seconds,
        }
        print(json.dumps(plan | shape | figures))
        return
    print(
        f"{replicas} replicas, {', '.join(plan.values())}; {concurrency} calls of {batch} at once"
    )
    print(f"throughput  {figures['throughput']:,.0f} a second")
    print(f"latency     p50 {figures['p50_ms']:.1f} ms, p99 {figures['p99_ms']:.1f} ms")
