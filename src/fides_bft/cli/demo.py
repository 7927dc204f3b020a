"""`fides demo`."""

import sys
import time
import unicodedata

from fides_bft.errors import FidesError

_BATCH = 2000
_VICTIM = 2


def demo() -> None:
    """See a temporary cluster survive a killed replica.

    It loads real data into three replicas, kills one midway, restarts it, and compares them.
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from fides_bft import kv
    from fides_bft.cli import scratch

    console, began_s = Console(highlight=False), time.monotonic()
    records = [
        (name.encode(), character.encode())
        for character in map(chr, range(sys.maxunicode + 1))
        if (name := unicodedata.name(character, None))
    ]
    console.print("Starting three replicas, each with a software enclave.")
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with scratch.scratch_cluster(3) as cluster, kv.Client(cluster.folder) as db:
        victim = cluster.names[_VICTIM]
        with Progress(*columns, console=console) as progress:
            task = progress.add_task("Writing every named Unicode character", total=len(records))
            for start in range(0, len(records), _BATCH):
                if start >= len(records) / 2 and _VICTIM in cluster.processes:
                    cluster.kill(_VICTIM)
                    console.print(f"Killed {victim} after {start:,} records. The others go on.")
                db.put_many(batch := records[start : start + _BATCH])
                progress.advance(task, len(batch))

        console.print(f"Restarting {victim}, which catches up from its peers.")
        cluster.start(_VICTIM)
        scratch.wait_until_level(cluster)
        with Progress(*columns, console=console) as progress:
            found = list(progress.track(db.scan(), len(records), description="Reading all back"))
        if found != sorted(records):
            raise FidesError("what was read back differs from what was written")
        rows = scratch.wait_until_level(cluster)

    for row in rows:
        console.print(f"  {row['name']}  commit {row['commit']}  {row['digest']}", soft_wrap=True)
    if len({row["digest"] for row in rows}) != 1:
        raise FidesError("the replicas' digests differ")
    console.print(
        f"[green]All {len(records):,} records are intact, and the three digests are equal[/]"
        f" ({time.monotonic() - began_s:.1f} s)."
    )
