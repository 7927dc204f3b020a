"""The few messages of etcd's API (etcdserverpb) that the benchmark needs, as protobuf bytes."""

from collections.abc import Iterable

from fides_bft.lab.harness.load import KEY_BYTES, VALUE_BYTES

PUT = "/etcdserverpb.KV/Put"
TXN = "/etcdserverpb.KV/Txn"
RANGE = "/etcdserverpb.KV/Range"
STATUS = "/etcdserverpb.Maintenance/Status"

COUNT_ALL = b"\x0a\x01\x00\x12\x01\x00\x48\x01"
"""RangeRequest {key: 0, range_end: 0, count_only: true}"""

# Every length is fixed, and under 128, so the tags and lengths are constant bytes.
_KEY = bytes([0x0A, KEY_BYTES])
_VALUE = bytes([0x12, VALUE_BYTES])
_PUT_BYTES = len(_KEY) + KEY_BYTES + len(_VALUE) + VALUE_BYTES
_SUCCESS_PUT_KEY = bytes([0x12, _PUT_BYTES + 2, 0x12, _PUT_BYTES]) + _KEY


def put(key: bytes, value: bytes) -> bytes:
    """PutRequest {key, value}, for a pair of the workload's sizes."""
    return _KEY + key + _VALUE + value


def txn(pairs: Iterable[tuple[bytes, bytes]]) -> bytes:
    """TxnRequest {success: [{request_put}, ...]}"""
    return _SUCCESS_PUT_KEY + _SUCCESS_PUT_KEY.join(map(_VALUE.join, pairs))


def is_leader(status: bytes) -> bool:
    """StatusResponse: is `leader` the `member_id` in its header?"""
    found = fields(status)
    return found.get(4) == fields(found[1])[2]


def count(reply: bytes) -> int:
    """RangeResponse's `count`."""
    return fields(reply).get(4, 0)


def fields(message: bytes) -> dict:
    """The last value of each field, in a message that holds only integers and byte strings."""
    found, at = {}, 0
    while at < len(message):
        tag, at = _varint(message, at)
        value, at = _varint(message, at)
        if tag & 7 == 2:
            value, at = message[at : at + value], at + value
        found[tag >> 3] = value
    return found


def _varint(data: bytes, start: int) -> tuple[int, int]:
    end = next(at for at in range(start, len(data)) if data[at] < 0x80) + 1
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(data[start:end])), end
