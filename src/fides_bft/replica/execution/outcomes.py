"""Running one request's commands, and turning what they return or raise into its outcome."""

import errno
from collections.abc import Callable

from fides_bft import limits
from fides_bft.application import Context
from fides_bft.base import codec
from fides_bft.errors import CodedRejection, Halt, ProtocolError, Rejected
from fides_bft.wire import requests
from fides_bft.wire.requests import Cause, Failure, Kind, Outcome, Request

Handler = Callable[[bytes, Context], bytes]

_NOTHING = b""


class Run:
    """Makes one outcome. Fides's own refusals go into it as codes, which replicas agree on, and
    their wording goes beside it, where releases may differ.
    """

    __slots__ = "_has_codes", "_room_bytes", "error", "wording"

    def __init__(self, has_codes: bool) -> None:
        self._has_codes = has_codes
        self._room_bytes = limits.WORDING_BYTES
        self.wording: dict[int, str] = {}
        self.error: Exception | None = None
        """The first thing that the application raised."""

    def refusal(self, cause: Cause, code: str, wording: str) -> bytes:
        """Of the whole request."""
        return codec.encode(Outcome([], self._own(0, cause, code, wording)))

    def commands(self, handle: Handler, request: Request, context: Context) -> bytes:
        try:
            commands = codec.decode(requests.COMMANDS, request.commands)
        except ProtocolError:
            wording = f"a request holds a list of up to {limits.REQUEST_COMMANDS} byte strings"
            return self.refusal(Cause.REJECTED, "malformed-request", wording)
        if request.kind == Kind.GOVERNANCE:
            # They are slow. As after a full reply, the client sends the rest again.
            del commands[1:]
        results: list[bytes | Failure] = []
        room_bytes = limits.RESULT_BYTES
        for command in commands:
            try:
                result = handle(command, context)
                if result is _NOTHING:  # The usual result of a write, and it needs no checks.
                    results.append(result)
                    continue
                if type(result) is not bytes or len(result) > limits.RESULT_BYTES:
                    raise _BadResult(f"a result must be bytes, at most {limits.RESULT_BYTES}")
                results.append(result)
                room_bytes -= len(result)
            except Exception as error:
                if _is_local(error):
                    raise Halt(
                        f"the application failed at commit {context.position} with {error!r}:"
                        " mend that and restart this replica"
                    ) from error
                failure = self._failure(len(results), error)
                results.append(failure)
                room_bytes -= len(failure.reason.encode())
            if room_bytes <= 0:
                break
        return codec.encode(Outcome(results))

    def _failure(self, index: int, error: Exception) -> Failure:
        if isinstance(error, CodedRejection):
            return self._own(index, Cause.REJECTED, error.code, str(error))
        if isinstance(error, Rejected):
            return Failure(Cause.REJECTED, codec.printable(str(error)))
        if self.error is None:
            self.error = error
        if isinstance(error, _BadResult):
            return self._own(index, Cause.FAILED, "bad-result", str(error))
        # Only the type: a message can hold an address, or differ between versions of Python.
        kind = type(error).__name__
        wording = f"the application raised {kind}: see a replica's log"
        return self._own(index, Cause.FAILED, f"raised-{kind}", wording)

    def _own(self, index: int, cause: Cause, code: str, wording: str) -> Failure:
        wording = codec.printable(wording)
        if not self._has_codes:
            return Failure(cause, wording)
        self._room_bytes -= len(wording.encode())
        if self._room_bytes >= 0:
            self.wording[index] = wording
        return Failure(cause, codec.printable(code))


class _BadResult(Exception):
    pass


def _is_local(error: Exception) -> bool:
    """Whether it is this machine's trouble, which the others need not share."""
    if isinstance(error, OSError):
        return error.errno != errno.EOVERFLOW  # As from `datetime.fromtimestamp(2**60)`.
    return isinstance(error, MemoryError)
