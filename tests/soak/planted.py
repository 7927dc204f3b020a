"""The key-value store with a bug planted in it. Every replica has it, so they still agree."""

import msgspec

from fides_bft import AsyncClient, kv
from fides_bft.kv import commands
from fides_bft.kv.memory import MemoryKeyValue

PATIENCE_S = 60


class StaleReads(MemoryKeyValue):
    """In every other commit, a read of one key gets what the key held before its last write."""

    def __init__(self):
        super().__init__()
        self._before = {}

    def put(self, pairs):
        self._before.update({key: self.get(key) for key in pairs if len(key) == 1})
        super().put(pairs)

    def reader(self):
        reader = super().reader()
        honest = reader.query

        def query(command, context):
            keys = msgspec.msgpack.decode(command, type=commands.Get).keys
            if len(keys) == 1 and context.position % 2:
                return iter([commands.encode([self._before.get(keys[0])])])
            return honest(command, context)

        reader.query = query
        return reader


class DoubleApply(MemoryKeyValue):
    """The increment that takes a counter to 5 is applied again, as a resent request might be."""

    def apply(self, command, context):
        result = super().apply(command, context)
        if result == commands.encode(5):
            super().apply(command, context)
        return result


class LostWrite(MemoryKeyValue):
    """Drops the last key of each batch."""

    def put(self, pairs):
        super().put({key: value for key, value in pairs.items() if not key.endswith(b".19")})


class AnyAppClient(kv.AsyncClient):
    """Takes it on trust that the cluster's application speaks kv.

    It is patient, since a call of unknown outcome could rightly account for what a bug did.
    """

    def __init__(self, cluster, timeout):
        self._client = AsyncClient(cluster, timeout=max(timeout, PATIENCE_S))
