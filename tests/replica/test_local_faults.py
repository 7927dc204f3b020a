"""What an application raises is its call's result, unless the machine is at fault."""

import asyncio
import errno

import pytest
from msgspec.structs import replace

from fides_bft import Rejected, limits
from fides_bft.errors import Halt
from fides_bft.replica.execution.executor import Executor
from fides_bft.sim.app import DurableLedger, Ledger
from fides_bft.wire.requests import OUTCOME, Cause, Kind
from tests.replica.test_execution import GENESIS, commit, request


class Unprintable(Rejected):
    def __str__(self):
        raise SystemExit

    __repr__ = __str__


OWN = [
    PermissionError("not yours"),
    TimeoutError(),
    OSError("illegal IP address string passed to inet_aton"),
    FileNotFoundError(errno.ENOENT, "no such lot"),
    MemoryError(),
    SystemExit(0),
    KeyboardInterrupt(),
    GeneratorExit(),
    asyncio.CancelledError(),
    BaseExceptionGroup("several", [SystemExit()]),
    Halt("as if from Fides"),
    Unprintable(),
]
MACHINES = [OSError(errno.ENOSPC, "full"), OSError(errno.EMFILE, "no files")]


def cause_of(error, kind, app=None, protocol=2):
    def fail(*_):
        raise error

    app, epoch, replies = app or Ledger(), replace(GENESIS, protocol=protocol), []
    app.apply = app.query = fail
    entry = request(b"", kind=kind, cluster=epoch.cluster)
    Executor(app, {}).execute(epoch, commit(entry), lambda _, reply: replies.append(reply))
    return OUTCOME.decode(replies[0].outcome).results[0].cause


@pytest.mark.parametrize("error", OWN, ids=lambda error: type(error).__name__)
def test_an_error_of_any_class_is_the_result(error):
    for kind in (Kind.APPLY, Kind.QUERY):
        assert cause_of(error, kind) == cause_of(error, kind, protocol=1) == Cause.FAILED


@pytest.mark.parametrize("error", MACHINES, ids=str)
def test_the_machines_trouble_halts_a_command_and_never_a_query(error):
    assert cause_of(error, Kind.QUERY) == Cause.FAILED
    with pytest.raises(Halt, match="mend that and restart"):
        cause_of(error, Kind.APPLY)


def test_a_failed_system_call_halts_an_application_that_keeps_files():
    app = DurableLedger([])
    assert cause_of(PermissionError("not yours"), Kind.APPLY, app) == Cause.FAILED
    for error in (OSError(errno.EACCES, "denied"), OSError("its files are denied")):
        with pytest.raises(Halt, match="denied"):
            cause_of(error, Kind.APPLY, app)


def test_a_memory_error_halts_a_replica_that_has_no_memory_to_spare(monkeypatch):
    monkeypatch.setattr(limits, "SPARE_MEMORY_BYTES", 2**60)
    with pytest.raises(Halt, match="MemoryError"):
        cause_of(MemoryError(), Kind.APPLY)
