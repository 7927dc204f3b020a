"""The store on RocksDB.

RocksDB's own log is off. Each save is one atomic batch of data and notes in one column family,
and memtables reach the disk in order, so a crash leaves the state as of some save.
"""

import heapq
import os
import sys
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import rocksdict

from fides_bft import limits
from fides_bft.application import DurableStateMachine
from fides_bft.kv.compaction import Compactor
from fides_bft.kv.disk_view import DiskView
from fides_bft.kv.machine import KeyValue, Pair

# The first byte of a stored key.
_NOTE, _DATA, _HISTORY = b"\x00", b"\x01", b"\x02"
_RESTORE_CHUNKS = 128


def _options() -> rocksdict.Options:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    # A memtable that fits the processor's cache takes random keys twice as fast. Letting more of
    # its small files gather before a compaction keeps the rewriting as it would have been.
    options.set_write_buffer_size(6 * limits.MIB)
    options.set_max_write_buffer_number(8)
    options.set_level_zero_file_num_compaction_trigger(20)
    options.set_level_zero_slowdown_writes_trigger(60)
    options.set_level_zero_stop_writes_trigger(80)
    options.set_bytes_per_sync(limits.MIB)  # Or syncing a whole file would stall the log's syncs.
    options.set_allow_concurrent_memtable_write(False)
    options.set_compression_type(rocksdict.DBCompressionType.none())
    options.set_max_open_files(160)
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(limits.MIB)
    options.set_stats_dump_period_sec(0)
    table = rocksdict.BlockBasedOptions()
    table.set_block_size(16 * limits.KIB)
    table.set_bloom_filter(10, False)
    table.set_block_cache(rocksdict.Cache(64 * limits.MIB))
    options.set_block_based_table_factory(table)
    return options


def _let_compaction_yield() -> None:
    """Give RocksDB's compaction threads a fifth of the weight of ours, where Linux allows it.

    At equal weight, compacting beside a snapshot overloads a small machine. RocksDB's own option
    lowers them so far that they starve under full load, until it stops writes for seconds.
    """
    with suppress(OSError):
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + 7
        for thread in Path("/proc/self/task").iterdir():
            if (thread / "comm").read_bytes().startswith(b"rocksdb:low"):
                os.setpriority(os.PRIO_PROCESS, int(thread.name), niceness)


class DiskKeyValue(KeyValue, DurableStateMachine):
    def __init__(self) -> None:
        super().__init__()
        self._unsaved: dict[bytes, bytes] = {}
        self._deleted: set[bytes] = set()
        """Keys to remove, unless they are in `_unsaved` again."""
        self._overlay: tuple[set[bytes], list[Pair]] | None = None
        """Both of those as a scan needs them, until the next write."""
        self._segments: dict[int, bytes] = {}
        """The history as it was last saved."""

    def open(self, directory: Path) -> Mapping[bytes, bytes]:
        self._directory = directory
        self._unlogged = rocksdict.WriteOptions()
        self._unlogged.disable_wal = True  # type: ignore[method-assign, assignment]
        with self._errors():
            # Unless the family is named, its options are read back from the folder, less the cache
            # and the Bloom filter.
            options = _options()
            self._db = rocksdict.Rdict(str(directory), options, {"default": options})
            self._compactor = Compactor(self._db)
        _let_compaction_yield()
        for _, segment in self._stored(_HISTORY, b""):
            self.history.load(segment)
        self._segments = self.history.segments()
        return dict(self._stored(_NOTE, b""))

    def save(self, notes: Mapping[bytes, bytes | None]) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, note in notes.items():
            batch.delete(_NOTE + key) if note is None else batch.put(_NOTE + key, note)
        for key in self._deleted:
            batch.delete(_DATA + key)
        unsaved = self._unsaved
        for key in sorted(unsaved):  # Sorted keys go into the memtable twice as fast.
            batch[_DATA + key] = unsaved[key]
        segments = self.history.segments()
        for after in self._segments.keys() - segments.keys():
            batch.delete(_HISTORY + after.to_bytes(8))
        for after, segment in segments.items():
            if self._segments.get(after) is not segment:
                batch[_HISTORY + after.to_bytes(8)] = segment
        with self._errors():
            self._db.write(batch, self._unlogged)
            self._compactor.deleted(len(self._deleted))
        self._segments = segments
        self._unsaved.clear()
        self._deleted.clear()

    def flush(self) -> None:
        with self._errors():
            self._db.flush(wait=False)

    def close(self) -> None:
        with self._errors():
            self._compactor.close_store()

    def freeze(self) -> Iterable[bytes]:
        return self._compactor.measuring(super().freeze())

    def restore(self, chunks: Iterable[bytes]) -> None:
        for count, chunk in enumerate(chunks):
            super().restore([chunk])
            if count % _RESTORE_CHUNKS == 0 or len(chunk) > limits.SAVE_BYTES:
                self.save({})

    def get(self, key: bytes) -> bytes | None:
        value = self._unsaved.get(key)
        if value is not None or key in self._deleted:
            return value
        try:
            stored: bytes | None = self._db.get(_DATA + key)
        except Exception as error:
            raise self._failure(error) from error
        return stored

    def put(self, pairs: dict[bytes, bytes]) -> None:
        self._unsaved.update(pairs)
        self._overlay = None

    def delete(self, key: bytes) -> None:
        self._unsaved.pop(key, None)
        self._deleted.add(key)
        self._overlay = None

    def pairs_from(self, start: bytes) -> Iterator[Pair]:
        stored = self._stored(_DATA, start)
        if not self._unsaved and not self._deleted:
            return stored
        if self._overlay is None:
            self._overlay = self._deleted | self._unsaved.keys(), sorted(self._unsaved.items())
        hidden, pairs = self._overlay
        newer = map(pairs.__getitem__, range(bisect_left(pairs, (start,)), len(pairs)))
        return heapq.merge((pair for pair in stored if pair[0] not in hidden), newer)

    def frozen_pairs(self) -> Iterator[Pair]:
        return self.pairs_from(b"")

    def frozen_view(self) -> tuple[DiskView, int]:
        unsaved = dict.fromkeys(self._deleted) | self._unsaved
        view = DiskView(self._db, _DATA, unsaved, self.history.frozen(), self._failure)
        return view, sys.getsizeof(unsaved)

    def _stored(self, space: bytes, start: bytes) -> Iterator[Pair]:
        """What RocksDB holds now, whatever is written while it is read."""
        cursor, items = self._db.iter(), self._db.items(from_key=space + start)
        end = bytes([space[0] + 1])

        def read() -> Iterator[Pair]:
            nonlocal cursor, items
            last = None
            try:
                for last, value in cast(Iterator[Pair], items):
                    if last >= end:
                        return
                    yield last[1:], value
                # Damage ends the fast iterator early without a word. The cursor tells.
                cursor.seek(space + start if last is None else last + b"\0")
                cursor.status()
                if cursor.valid():
                    raise OSError("a scan ended early")
            except Exception as error:
                raise self._failure(error) from error
            finally:
                del cursor, items  # Left in a traceback, they would keep a closed store locked.

        return read()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> OSError:
        """RocksDB's errors are plain exceptions, which would pass for a command's outcome."""
        remedy = ". Delete that folder to have it rebuilt" if "orruption" in str(error) else ""
        return OSError(f"the store in {self._directory} failed: {error}{remedy}")
