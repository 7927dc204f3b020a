"""The simulated application: a list of commands, so that any loss or repeat shows."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fides_bft.application import (
    Context,
    DurableStateMachine,
    Reader,
    SlicedStateMachine,
    StateMachine,
)
from fides_bft.replica.execution.stopwatch import Stopwatch
from fides_bft.sim.world import World

_CHUNK_BYTES = 4096
_MOST_PAUSES = 12

Save = tuple[list[bytes], dict[bytes, bytes]]


class SimStopwatch(Stopwatch):
    """Each look at it finds that `tick_s` has passed, though simulated time stands still."""

    def __init__(self, tick_s: float) -> None:
        self._tick_s = tick_s
        self._elapsed_s = 0.0

    def start(self, what: str) -> None:
        self._elapsed_s = 0.0

    def elapsed_s(self) -> float:
        self._elapsed_s += self._tick_s
        return self._elapsed_s

    def stop(self) -> float:
        return self._elapsed_s


class _LedgerReader(Reader):
    def __init__(self, ledger: "Ledger") -> None:
        self._ledger = ledger
        self._length: int | None = None

    def begin(self) -> None:
        pass

    def query(self, command: bytes, context: Context) -> Iterator[bytes | None]:
        yield from [None] * (context.position % _MOST_PAUSES)
        yield b"%d" % (len(self._ledger.entries) if self._length is None else self._length)

    def freeze(self) -> int:
        self._length = len(self._ledger.entries)
        return 0


class Ledger(StateMachine):
    def __init__(self, ballast_bytes: int = 0) -> None:
        self._ballast = [
            bytes([number % 256]) * min(_CHUNK_BYTES, ballast_bytes - start)
            for number, start in enumerate(range(0, ballast_bytes, _CHUNK_BYTES))
        ]
        self.entries: list[bytes] = []

    def apply(self, command: bytes, context: Context) -> bytes:
        self.entries.append(command)
        return b"%d" % len(self.entries)

    def query(self, command: bytes, context: Context) -> bytes:
        return b"%d" % len(self.entries)

    def snapshot(self) -> Iterable[bytes]:
        return self._ballast + self.entries

    def restore(self, chunks: Iterable[bytes]) -> None:
        self.entries = list(chunks)[len(self._ballast) :]


class DurableLedger(Ledger, DurableStateMachine):
    def __init__(self, saves: list[Save], ballast_bytes: int = 0) -> None:
        super().__init__(ballast_bytes)
        self._saves = saves

    def open(self, directory: Path) -> Mapping[bytes, bytes]:
        entries, notes = self._saves[-1]
        self.entries = list(entries)
        return notes

    def save(self, notes: Mapping[bytes, bytes | None]) -> None:
        merged = {**self._saves[-1][1], **notes}
        self._saves.append((list(self.entries), {k: v for k, v in merged.items() if v is not None}))

    def flush(self) -> None:
        del self._saves[:-2]  # It need not wait, so the last save may still be lost.

    def close(self) -> None:
        pass


class _SlicedLedger(Ledger, SlicedStateMachine):
    def reader(self) -> Reader:
        return _LedgerReader(self)


class _DurableSlicedLedger(DurableLedger, _SlicedLedger):
    pass


class SimApps:
    def __init__(
        self, world: World, durable: bool, ballast_bytes: int = 0, is_sliced: bool = False
    ) -> None:
        self._ballast_bytes = ballast_bytes
        self._in_memory = _SlicedLedger if is_sliced else Ledger
        self._on_disk = _DurableSlicedLedger if is_sliced else DurableLedger
        self._world = world
        self._durable = durable
        self.saves: list[Save] = [([], {})]
        self.current = Ledger()

    def load(self) -> tuple[StateMachine, Mapping[bytes, bytes]]:
        if not self._durable:
            return self.blank(), {}
        self.current = self._on_disk(self.saves, self._ballast_bytes)
        return self.current, self.current.open(Path())

    def blank(self) -> StateMachine:
        self.saves = [([], {})]
        size = self._ballast_bytes
        self.current = self._on_disk(self.saves, size) if self._durable else self._in_memory(size)
        return self.current

    def crash(self) -> None:
        self.saves = [self._world.random.choice(self.saves)]
