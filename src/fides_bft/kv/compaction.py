"""Having RocksDB let go of deleted and overwritten data.

By itself it compacts only as new writes push old ones down. After the last write, dead values would
keep their space for good, and every scan would step over the tombstones. So we compact the whole
store when enough is dead to pay for that. A snapshot reads all that is live, and so measures it.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import rocksdict

from fides_bft import limits

_KEY_OVERHEAD_BYTES = 12
"""What a pair takes in RocksDB's files beyond what it takes in a snapshot."""


class Compactor:
    def __init__(self, db: rocksdict.Rdict) -> None:
        self._db = db
        self._thread = ThreadPoolExecutor(1, "compactor")
        self._latest: Future[None] | None = None
        self._tombstones: int = sum(file["num_deletions"] for file in db.live_files())
        """Written since the last compaction was asked for."""

    def deleted(self, count: int) -> None:
        self._tombstones += count
        if count and self._tombstones > limits.TOMBSTONES + self._figure("estimate-num-keys") // 4:
            self._compact()

    def measuring(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Pass a snapshot through, and then compact if the store is much larger."""
        live_bytes = 0
        for chunk in chunks:
            live_bytes += len(chunk)
            yield chunk
        live_bytes += self._figure("estimate-num-keys") * _KEY_OVERHEAD_BYTES
        held_bytes = self._figure("live-sst-files-size") + self._figure("cur-size-all-mem-tables")
        if (
            held_bytes > live_bytes * 5 // 4 + limits.DEAD_BYTES
            or self._tombstones > limits.TOMBSTONES
        ):
            self._compact()

    def close_store(self) -> None:
        """Without waiting for a compaction to finish."""
        if self._latest is None or self._latest.done():
            self._thread.shutdown()
            self._db.close()
            return
        try:
            self._db.flush()
        finally:
            self._db.cancel_all_background(False)
            self._thread.shutdown(cancel_futures=True)
            with suppress(Exception):  # It would flush again, which a cancelled store refuses.
                self._db.close()

    def _compact(self) -> None:
        """One that fails makes the next save fail. One that has yet to begin covers this too."""
        self._tombstones = 0
        if self._latest is None or self._latest.running() or self._latest.done():
            options = rocksdict.CompactOptions()
            # Else a file of tombstones that overlaps no other is moved down as it is.
            options.set_bottommost_level_compaction(
                rocksdict.BottommostLevelCompaction.force_optimized()
            )
            self._latest = self._thread.submit(self._db.compact_range, None, None, options)

    def _figure(self, name: str) -> int:
        return self._db.property_int_value(f"rocksdb.{name}") or 0
