"""One connection's commands turned into plans, with no I/O: who may ask what, and MULTI."""

from dataclasses import dataclass, field

from fides_bft import limits
from fides_bft.errors import Rejected
from fides_bft.gateway.redis import table
from fides_bft.gateway.redis.connection_commands import Caller
from fides_bft.gateway.redis.parsing import Words
from fides_bft.gateway.redis.plans import Plan, at_once, together
from fides_bft.gateway.redis.replies import Error, Reply, Unsupported, quoted
from fides_bft.gateway.redis.scanning import Cursors

_NO_AUTH = "NOAUTH Authentication required."


@dataclass
class _Queue:
    """The commands since MULTI."""

    plans: list[Plan] = field(default_factory=list)
    steps: int = 0
    words: int = 0
    size_bytes: int = 0
    is_spoiled: bool = False

    def add(self, plan: Plan, words: Words) -> None:
        self.steps += max(1, len(plan.steps))
        self.words += len(words)
        self.size_bytes += sum(map(len, words))
        if (
            self.steps > limits.TRANSACTION_STEPS
            or self.words > limits.REDIS_COMMAND_WORDS
            or self.size_bytes > limits.REDIS_COMMAND_BYTES
        ):
            raise Unsupported(
                f"ERR a transaction is limited to {limits.TRANSACTION_STEPS} steps,"
                f" {limits.REDIS_COMMAND_WORDS} words and {limits.REDIS_COMMAND_BYTES} bytes"
            )
        self.plans.append(plan)


class Session:
    def __init__(self, caller: Caller, cursors: Cursors) -> None:
        self._caller = caller
        self._cursors = cursors
        self._queue: _Queue | None = None
        self._has_quit = False

    @property
    def is_over(self) -> bool:
        return self._has_quit or self._caller.guesses >= limits.REDIS_GUESSES

    def plan(self, command: Words | Unsupported) -> Plan:
        """What concerns only the connection takes effect here, ahead of earlier commands' plans."""
        if isinstance(command, Unsupported):
            return self._refuse(Error(_NO_AUTH) if self._caller.is_stranger else command)
        try:
            planned = self._plan(command)
        except Rejected as error:  # A key or a value is too large for the store.
            return self._refuse(Unsupported(f"ERR {error}"))
        except Error as error:
            if command[0].lower() != b"exec":
                return self._refuse(error)
            self._queue, reason = None, str(error).removeprefix("ERR ")
            planned = Error(f"EXECABORT Transaction discarded because of: {reason}")
        return planned if isinstance(planned, Plan) else at_once(planned)

    def _refuse(self, error: Error) -> Plan:
        if self._queue:
            self._queue.is_spoiled = True
        return at_once(error.with_traceback(None))

    def _plan(self, words: Words) -> "Plan | Reply":
        entry, arguments = table.look_up(words)
        if self._caller.is_stranger and "no_auth" not in entry.flags:
            raise Error(_NO_AUTH)
        if entry.run is None:
            return self._steer(words[0].lower())
        owners = {"caller": self._caller, "cursors": self._cursors}
        given = [owners[entry.takes]] if entry.takes else []
        if self._queue is None:
            return entry.run(*given, *arguments)
        if "no_multi" in entry.flags:
            raise Unsupported(f"ERR Fides cannot run {quoted(words[0])} inside a transaction")
        try:
            planned = entry.run(*given, *arguments)
        except Unsupported:
            raise
        except Error as error:  # Redis finds it only on running the command, and runs the others.
            planned = error.with_traceback(None)
        self._queue.add(planned if isinstance(planned, Plan) else at_once(planned), words)
        return "QUEUED"

    def _steer(self, name: bytes) -> "Plan | Reply":
        queue = self._queue
        if name == b"multi":
            self._queue = queue or _Queue()
            return Error("ERR MULTI calls can not be nested") if queue else "OK"
        self._queue = None
        if name == b"quit":
            self._has_quit = True
            return "OK"
        if name == b"reset":
            self._caller.reset()
            return "RESET"
        if queue is None:
            return Error(f"ERR {name.upper().decode()} without MULTI")
        if name == b"discard":
            return "OK"
        if queue.is_spoiled:
            return Error("EXECABORT Transaction discarded because of previous errors.")
        return together(queue.plans)
