"""Three PySyncObj processes that replicate a dictionary, with the journal on.

PySyncObj has no clients, so the load loop runs inside the leader's process. A call ends when the
leader has applied it. The same thread ticks the node, which spares it a fight for the interpreter's
lock. A call's pairs are packed into one value, as Fides' client packs them, and passed as Base64
text. Passed to PySyncObj's own `ReplDict` they would swell nearly fourfold, because its old pickle
protocol has no compact form for bytes.

It does less than Fides. Its journal is a mapped file that it never syncs while running, so a power
cut can lose acknowledged writes. Nothing is encrypted or signed, no call crosses a network to reach
the leader, and here it takes no snapshots. It does compress every message, and cannot be told not
to, which is wasted on random bytes.
"""

import asyncio
import logging
import multiprocessing
import tempfile
from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import metadata
from multiprocessing.connection import Connection
from pathlib import Path

from msgspec import msgpack

from bench.common import BenchError, Figures
from fides_bft.admin.local import free_addresses
from fides_bft.errors import FidesError
from fides_bft.lab.harness.load import Load, measure, random_pairs
from fides_bft.net import loops

SETTINGS = {
    "autoTick": False,
    # The leader sends only this often, and the default is 0.1 s.
    "appendEntriesPeriod": 0.002,
    # Each acknowledgement makes the leader resend whatever followed it, so send all in one message.
    "appendEntriesBatchSizeBytes": 1 << 24,
    "sendBufferSize": 1 << 22,
    "recvBufferSize": 1 << 22,
    "logCompactionMinEntries": 1 << 40,
    "logCompactionMinTime": 1 << 40,
    "connectionRetryTime": 0.05,
    "connectionTimeout": 120.0,
}

_TICK_S = 0.0005
_NODES = 3
_PATIENCE_S = 30.0


def version() -> str:
    try:
        return metadata.version("pysyncobj")
    except metadata.PackageNotFoundError:
        raise BenchError("PySyncObj is missing: pip install -r bench/requirements.txt") from None


def run(load: Load) -> Figures:
    context = multiprocessing.get_context("spawn")
    addresses = [str(address) for address in free_addresses(_NODES)]
    with tempfile.TemporaryDirectory(prefix="pysyncobj-") as name, ExitStack() as stack:
        pipes = []
        for index in range(_NODES):
            ours, theirs = context.Pipe()
            pipes.append(stack.enter_context(ours))
            arguments = index, addresses, Path(name), SETTINGS, load, theirs
            process = context.Process(target=_node, args=arguments)
            with theirs:
                process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        if not pipes[0].poll(load.warm_up_s + load.seconds + _PATIENCE_S):
            raise BenchError("PySyncObj timed out")
        try:
            result = pipes[0].recv()
        except EOFError:
            result = "its leader ended"
    if isinstance(result, str):
        raise BenchError(f"PySyncObj: {result}")
    return result


def _node(
    index: int, addresses: list[str], folder: Path, settings: dict, load: Load, parent: Connection
) -> None:
    from pysyncobj import SyncObj, SyncObjConf, replicated

    pairs: dict[bytes, bytes] = {}

    class Table(SyncObj):
        @replicated
        def put_many(self, packed: str) -> None:
            pairs.update(msgpack.decode(b64decode(packed)))

    # Followers complain of each resent entry.
    logging.getLogger("pysyncobj").addHandler(logging.NullHandler())

    # Only the first node stands for election, so it leads, and no load can unseat it.
    election_s = 0.2 if index == 0 else 60.0
    conf = SyncObjConf(
        journalFile=str(folder / f"journal-{index}"),
        raftMinTimeout=election_s,
        raftMaxTimeout=1.5 * election_s,
        **settings,
    )
    others = addresses[:index] + addresses[index + 1 :]
    node = Table(addresses[index], others, conf)
    while not parent.poll():  # It becomes readable if the parent ends.
        for _ in range(10):
            node.doTick(0.05)
        if index == 0 and all(map(node.isNodeConnected, node.otherNodes)) and node.isReady():
            try:
                parent.send(loops.run(_drive(node.doTick, node.put_many, load)))
            except (BenchError, FidesError) as error:
                parent.send(str(error))
            return


async def _drive(tick: Callable[[float], None], put_many: Callable, load: Load) -> Figures:
    loop = asyncio.get_running_loop()

    def settle(future: asyncio.Future[None], result: object, failure: int) -> None:
        if future.done():
            return
        if failure:
            future.set_exception(BenchError(f"a call failed with FAIL_REASON {failure}"))
        else:
            future.set_result(None)

    def call(_: int) -> asyncio.Future[None]:
        future = loop.create_future()
        packed = b64encode(msgpack.encode(random_pairs(load.batch))).decode()
        put_many(packed, callback=partial(settle, future))
        return future

    measuring = loop.create_task(measure(call, load))
    while not measuring.done():
        tick(_TICK_S)
        await asyncio.sleep(0)
    return measuring.result()
