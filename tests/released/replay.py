"""Runs the stored commits of `transcript.xz` through whichever Fides is imported."""

import lzma
import tempfile
from contextlib import ExitStack, contextmanager
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from msgspec import msgpack

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.ordering import Commit
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.enclave.committee import VertexHeader
from fides_bft.kv.disk import DiskKeyValue
from fides_bft.kv.memory import MemoryKeyValue
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.executor import Executor
from fides_bft.storage.snapshot_file import SnapshotWriter
from tests.released.golden import HERE
from tests.released.specimens import Careless, Museum

INPUTS = HERE / "transcript.xz"
_CAUSES = "rejected", "failed", "expired", "forgotten"
_SHOWN_BYTES = 64


class Adapter:
    """All that the transcript knows of the executor. When that changes, change only this."""

    def __init__(self, app, epoch):
        self.epoch = codec.Decoder(Epoch).decode(epoch)
        self._executor = Executor(app, {})

    def execute(self, vertices):
        """Each vertex is a round, a source, a time and entries. Returns each reply as sent."""
        made, replies = [], []
        for round, source, time_ms, entries in vertices:
            body = Body(time_ms, (), tuple(entries))
            place = self.epoch.number, round, source
            made.append(
                Vertex(VertexHeader(*place, b"", bytes(32), body.digest(), 0, bytes(64)), body)
            )
        commit = Commit(made, Cursor(vertices[-1][0]), True)
        self._executor.execute(self.epoch, commit, lambda _, reply: replies.append(reply))
        return [msgpack.decode(codec.encode(reply))[1:] for reply in replies]

    def digests(self):
        """The chained digest, and that of a snapshot taken now."""
        nowhere = SimpleNamespace(block_bytes=limits.BLOCK_BYTES, write_block=lambda *_: None)
        writer = SnapshotWriter(nowhere, self._executor.notes(), self._executor.app.freeze())
        writer.advance(float("inf"))
        return self._executor.progress.digest, writer.digest

    def open_next_epoch(self):
        """Returns its digest, if the last commit closed this one."""
        if successor := self._executor.governance.successor:
            self._executor.open_epoch(self.epoch, successor)
            self.epoch = successor
        return successor and successor.digest


@contextmanager
def started(scenario):
    with ExitStack() as stack:
        for name, value in scenario["limits"].items():
            stack.enter_context(patch.object(limits, name, value))
        apps = {"memory": MemoryKeyValue, "disk": DiskKeyValue, "object": Museum, "raw": Careless}
        app = apps[scenario["app"]]()
        if scenario["app"] == "disk":
            app.open(Path(stack.enter_context(tempfile.TemporaryDirectory())))
            stack.callback(app.close)
        yield Adapter(app, scenario["epoch"])


def scenarios():
    return msgpack.decode(lzma.decompress(INPUTS.read_bytes()))


def transcript(name, scenario):
    """A section for each commit. A reply to a request that was ordered before is `again`."""
    sections = {}
    with started(scenario) as adapter:
        for number, (title, is_repeat, vertices) in enumerate(scenario["commits"], 1):
            lines = sections[f"{name} {number}, {title}"] = []
            for request, position, outcome in adapter.execute(vertices):
                told = f"{request[:4].hex()} at {position}, {_outcome(outcome)}"
                lines.append(("again" if is_repeat else "reply", told))
            chained, snapshot = adapter.digests()
            lines += [("digest", chained.hex()), ("snapshot", snapshot.hex())]
            if successor := adapter.open_next_epoch():
                lines.append(("next epoch", successor.hex()))
    return sections


def _outcome(encoded):
    results, failure = msgpack.decode(encoded)
    return f"wholly {_result(failure)}" if failure else f"[{', '.join(map(_result, results))}]"


def _result(result):
    if isinstance(result, list):
        return f"{_CAUSES[result[0]]} {result[1]!a}"
    if len(result) > _SHOWN_BYTES:
        return f"{len(result)} bytes with SHA-256 {sha256(result).hexdigest()[:16]}"
    return result.hex() or "empty"
