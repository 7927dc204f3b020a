"""Checking a whole file into a spool, and then writing the spool to a cluster.

The file is read once, so what is written is what was checked. The spool has each key once, so
batches may commit in any order, and a second run does no harm.
"""

import asyncio
from collections.abc import Iterable

from fides_bft import kv, limits
from fides_bft.errors import FidesError, Rejected
from fides_bft.kv.import_export.rows import Notify, Row, Show, batches, counted, quoted
from fides_bft.kv.import_export.spool import Spool
from fides_bft.net import loops


def gather(rows: Iterable[Row], spool: Spool, notify: Notify) -> None:
    count = spool.put(rows)
    if repeat := spool.repeat():
        key, earlier, later = repeat
        notify(
            f"{counted(count - spool.count(), 'row')} gave way to a later one with the same key,"
            f" as line {earlier} did to line {later} for {quoted(key.decode(errors='replace'))}"
        )


def send(spool: Spool, db: kv.AsyncClient, notify: Notify, show: Show) -> int:
    """Returns how many keys were written, and closes `db`."""
    total, done = spool.count(), 0
    waiting = batches(spool, limits.IMPORT_BATCH_KEYS, limits.IMPORT_BATCH_BYTES)

    async def work() -> None:
        nonlocal done
        for batch in waiting:
            await db.put_many(batch)
            done += len(batch)
            show("Writing", done, total)

    async def work_together() -> None:
        try:
            async with db, asyncio.TaskGroup() as group:
                for _ in range(limits.IMPORT_BATCHES_IN_FLIGHT):
                    group.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    def how_far() -> str:
        return f"{done:,} of {counted(total, 'key')} confirmed as written. Importing again is safe"

    show("Writing", done, total)
    try:
        loops.run(work_together())
    except KeyboardInterrupt:
        notify(f"interrupted: {how_far()}")
        raise
    except FidesError as error:
        if isinstance(error, Rejected) and not done:
            raise
        raise FidesError(f"{error}. {how_far()}") from None
    return done
