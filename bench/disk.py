"""How many 50-byte commands a second the disk can write and sync to three logs at once.

Each log has a thread that appends a mebibyte of random bytes and calls fdatasync, over and over.
Every replica logs every command, so a command counts once it is in all three.
"""

import asyncio
import os
import tempfile
from contextlib import ExitStack

from bench.common import Figures
from fides_bft.lab.harness.load import KEY_BYTES, VALUE_BYTES, Load, measure
from fides_bft.limits import MIB
from fides_bft.net import loops

_LOGS = 3
_COMMAND_BYTES = KEY_BYTES + VALUE_BYTES
_LOG_BYTES = 1024 * MIB  # A log starts again at this size, so that a fast disk does not fill up.


def run(seconds: float) -> Figures:
    load = Load(MIB // _COMMAND_BYTES, _LOGS, seconds)
    block = os.urandom(load.batch * _COMMAND_BYTES)
    with ExitStack() as stack:
        logs = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(_LOGS)]

        def append(index: int) -> None:
            log = logs[index]
            if log.tell() >= _LOG_BYTES:
                log.truncate(log.seek(0))
            log.write(block)
            log.flush()
            os.fdatasync(log.fileno())

        figures = loops.run(measure(lambda index: asyncio.to_thread(append, index), load))
    return figures | {name: figures[name] / _LOGS for name in ("operations", "throughput")}
