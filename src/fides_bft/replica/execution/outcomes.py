"""Running one request's commands, and turning what they return or raise into its outcome."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from fides_bft import limits
from fides_bft.application import Context, Reader
from fides_bft.base import codec
from fides_bft.errors import CodedRejection, Halt, ProtocolError, Rejected
from fides_bft.replica.execution.local_faults import describe, is_local
from fides_bft.wire import requests
from fides_bft.wire.requests import Cause, Failure, Kind, Outcome, Request

Handler = Callable[[bytes, Context], bytes]
Cut = Callable[[int], int | None]
"""Given how many commands have run: how many results to keep if it is time to stop, or else None.
The client sends the rest again.
"""

_NOTHING = b""


class Run:
    """Makes one outcome. Fides's own refusals go into it as codes, which replicas agree on, and
    their wording goes beside it, where releases may differ.
    """

    def __init__(self, has_codes: bool, keeps_files: bool = False) -> None:
        self._has_codes = has_codes
        self._keeps_files = keeps_files
        self._results: list[bytes | Failure] = []
        self._result_room_bytes = limits.RESULT_BYTES
        self._wording_room_bytes = limits.WORDING_BYTES
        self.wording: dict[int, str] = {}
        self.error: BaseException | None = None
        """The first thing that the application raised."""

    def refusal(self, cause: Cause, code: str, wording: str) -> bytes:
        """Of the whole request."""
        return codec.encode(Outcome([], self._own(0, cause, code, wording)))

    def commands(
        self, handle: Handler, request: Request, context: Context, cut: Cut | None = None
    ) -> bytes:
        """Raises `Halt` for this machine's trouble, unless the outcome stays out of the digest."""
        if isinstance(commands := self._decoded(request), bytes):
            return commands
        results, is_query = self._results, request.kind == Kind.QUERY
        for command in commands:
            try:
                result = handle(command, context)
                if result is _NOTHING and not is_query:  # A write's usual result needs no checks.
                    results.append(result)
                    continue
                self._add(result)
            except BaseException as error:
                if not (is_query and self._has_codes) and is_local(error, self._keeps_files):
                    raise Halt(
                        f"the application failed at commit {context.position} with"
                        f" {describe(error)}: mend that and restart this replica"
                    ) from error
                self._add_failure(error)
            if cut and len(results) < len(commands) and (kept := cut(len(results))) is not None:
                del results[kept:]
                break
            if self._result_room_bytes <= 0:
                break
        return codec.encode(Outcome(results))

    def sliced(self, reader: Reader, request: Request, context: Context) -> Iterator[bytes | None]:
        """Yields None wherever it can pause, and then the outcome."""
        if isinstance(commands := self._decoded(request), bytes):
            yield commands
            return
        reader.begin()
        for command in commands:
            if self._results:
                yield None
            try:
                for result in reader.query(command, context):
                    if result is None:
                        yield None
                    else:
                        self._add(result)
            except Exception as error:
                self._add_failure(error)
            if self._result_room_bytes <= 0:
                break
        yield codec.encode(Outcome(self._results))

    def _decoded(self, request: Request) -> list[bytes] | bytes:
        """Its commands, or else its outcome."""
        try:
            commands = codec.decode(requests.COMMANDS, request.commands)
        except ProtocolError:
            wording = f"a request holds a list of up to {limits.REQUEST_COMMANDS} byte strings"
            return self.refusal(Cause.REJECTED, "malformed-request", wording)
        # Governance is slow. As after a full reply, the client sends the rest again.
        return commands[:1] if request.kind == Kind.GOVERNANCE else commands

    def _add(self, result: object) -> None:
        if type(result) is not bytes or len(result) > limits.RESULT_BYTES:
            raise _BadResult(f"a result must be bytes, at most {limits.RESULT_BYTES}")
        self._results.append(result)
        self._result_room_bytes -= len(result)

    def _add_failure(self, error: BaseException) -> None:
        failure = self._failure(len(self._results), error)
        self._results.append(failure)
        self._result_room_bytes -= len(failure.reason.encode())

    def _failure(self, index: int, error: BaseException) -> Failure:
        with suppress(BaseException):  # The application's subclass may have a broken `__str__`.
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
        self._wording_room_bytes -= len(wording.encode())
        if self._wording_room_bytes >= 0:
            self.wording[index] = wording
        return Failure(cause, codec.printable(code))


class _BadResult(Exception):
    pass
