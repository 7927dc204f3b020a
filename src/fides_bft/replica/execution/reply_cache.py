"""At most once, in bounded memory.

The newest applied requests are remembered with their outcomes. Each request names a commit that
precedes it. If that commit is older than every record, the request's own record may be gone, so it
is refused. Nothing here depends on a clock or on the client's good behaviour.
"""

import struct
from collections.abc import Mapping

from fides_bft import limits

_PREFIX = b"request/"
_HEAD = struct.Struct(">32sQ")  # The request's id and position. Its outcome follows.


def _key(index: int) -> bytes:
    return _PREFIX + index.to_bytes(8, "big")


class ReplyCache:
    """Kept as notes, which is the form that saves and snapshots take."""

    def __init__(self, notes: Mapping[bytes, bytes]) -> None:
        self.notes = {key: notes[key] for key in sorted(notes) if key.startswith(_PREFIX)}
        self.unsaved: dict[bytes, bytes | None] = {}
        self._keys = {note[:32]: key for key, note in self.notes.items()}
        self._first = int.from_bytes(next(iter(self.notes), _key(0))[len(_PREFIX) :], "big")
        self._first_whole = self._first
        self._outcome_bytes = sum(map(len, self.notes.values())) - len(self.notes) * _HEAD.size

    def __contains__(self, request: bytes) -> bool:
        return request in self._keys

    def outcome(self, request: bytes) -> bytes | None:
        """None for a request with no record, and empty if only its outcome has been dropped."""
        key = self._keys.get(request)
        return None if key is None else self.notes[key][_HEAD.size :]

    def may_have_forgotten(self, since: int) -> bool:
        return self._first > 0 and since < _HEAD.unpack_from(self.notes[_key(self._first)])[1]

    def add(self, request: bytes, position: int, outcome: bytes) -> None:
        key = self._keys[request] = _key(self._first + len(self.notes))
        self.notes[key] = self.unsaved[key] = _HEAD.pack(request, position) + outcome
        self._outcome_bytes += len(outcome)
        while len(self.notes) > limits.REQUEST_RECORDS:
            key = _key(self._first)
            self._drop_outcome(key)
            del self._keys[self.notes.pop(key)[:32]]
            self.unsaved[key] = None
            self._first += 1
        while self._outcome_bytes > limits.RECORD_BYTES:
            self._first_whole = max(self._first_whole, self._first)
            self._drop_outcome(_key(self._first_whole))
            self._first_whole += 1

    def _drop_outcome(self, key: bytes) -> None:
        note = self.notes[key]
        if len(note) > _HEAD.size:
            self._outcome_bytes -= len(note) - _HEAD.size
            self.notes[key] = self.unsaved[key] = note[: _HEAD.size]
