"""What an application implements in order to be replicated."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from fides_bft.errors import CodedRejection


@dataclass(frozen=True, slots=True)
class Context:
    """The facts around a command, which are the same on every replica."""

    position: int
    """The commit that holds the command, counted from 1. One commit may hold many."""
    client: str
    """The name of the client that signed it."""
    time_ms: int
    """Unix time as the replicas agree on it. It never goes back, and may lag after a pause."""


class StateMachine(ABC):
    """A deterministic application: the same commands must give the same results and snapshots.

    Fides makes an instance with no arguments, and calls it from one thread.
    """

    @abstractmethod
    def apply(self, command: bytes, context: Context) -> bytes:
        """Carry out a command, which may be any bytes that a client chose to sign.

        To refuse it, raise `Rejected` before changing anything. Any other exception becomes the
        command's outcome: changes made so far stand, and the client gets `ApplicationError`.

        Only this machine's own trouble, such as an `OSError` for a full disk, stops the replica,
        which tries the command again when restarted.
        """

    def query(self, command: bytes, context: Context) -> bytes:
        """Answer without changing anything. Clients with the role `read` reach only this."""
        raise CodedRejection("no-query-method", f"{type(self).__name__} has no query method")

    @abstractmethod
    def snapshot(self) -> Iterable[bytes]:
        """The whole state, as the same chunks on every replica."""

    @abstractmethod
    def restore(self, chunks: Iterable[bytes]) -> None:
        """Load the chunks of a snapshot. It is called on a new instance only."""

    def freeze(self) -> Iterable[bytes]:
        """The snapshot as of now, which Fides reads little by little while commands go on.

        By default all of it is made at once. With a large state, return a lazy view instead.
        """
        return list(self.snapshot())


class DurableStateMachine(StateMachine):
    """An application that keeps its own files, so that a restart need not rebuild its state.

    It needs no log and no syncs. After a crash its files must hold exactly the state at one of
    its saves, however old, with the notes as of that save. Fides replays the rest.
    """

    @abstractmethod
    def open(self, directory: Path) -> Mapping[bytes, bytes]:
        """Load the state from `directory`, which may be empty, and return all saved notes.

        If this raises `OSError`, or there are no notes, Fides empties the directory and rebuilds.
        """

    @abstractmethod
    def save(self, notes: Mapping[bytes, bytes | None]) -> None:
        """Store all changes since the last save and these notes, atomically. None deletes one."""

    @abstractmethod
    def flush(self) -> None:
        """Start making the saves so far survive a crash. It need not wait for that."""

    @abstractmethod
    def close(self) -> None:
        """Release the files, dropping any change made since the last save."""


class Reader(ABC):
    """Answers one request's queries, a little at a time."""

    @abstractmethod
    def begin(self) -> None:
        """The request's first query is next. It may be begun more than once."""

    @abstractmethod
    def query(self, command: bytes, context: Context) -> Iterator[bytes | None]:
        """Yields None wherever it can pause, and then the result."""

    @abstractmethod
    def freeze(self) -> int:
        """Go on answering from the state as it is now. Returns the bytes that this took."""


class SlicedStateMachine(StateMachine):
    """An application whose large calls need not hold up the others. This is not public."""

    work_steps = 0
    """Counts the work of `apply` that a command's size does not bound, alike on every replica."""

    @abstractmethod
    def reader(self) -> Reader: ...
