"""The simulated application: a list of commands, so that any loss or repeat shows."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from fides_bft.application import Context, DurableStateMachine, StateMachine
from fides_bft.sim.world import World

_CHUNK_BYTES = 4096

Save = tuple[list[bytes], dict[bytes, bytes]]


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


class SimApps:
    def __init__(self, world: World, durable: bool, ballast_bytes: int = 0) -> None:
        self._ballast_bytes = ballast_bytes
        self._world = world
        self._durable = durable
        self.saves: list[Save] = [([], {})]
        self.current = Ledger()

    def load(self) -> tuple[StateMachine, Mapping[bytes, bytes]]:
        if not self._durable:
            return self.blank(), {}
        self.current = DurableLedger(self.saves, self._ballast_bytes)
        return self.current, self.current.open(Path())

    def blank(self) -> StateMachine:
        self.saves = [([], {})]
        size = self._ballast_bytes
        self.current = DurableLedger(self.saves, size) if self._durable else Ledger(size)
        return self.current

    def crash(self) -> None:
        self.saves = [self._world.random.choice(self.saves)]
