"""What a vendor's service last gave a replica, and when it may be asked again."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from fides_bft import limits
from fides_bft.attest.document import parsing
from fides_bft.errors import ConfigError, FidesError


@dataclass(frozen=True)
class _Entry:
    subject: object
    endorsements: bytes
    renew_s: float
    expires_s: float


class Cache:
    """It has one entry, since a replica has one enclave. Threads may share it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._entry: _Entry | None = None
        self._retry_s = -math.inf
        self._pause_s = limits.ENDORSEMENT_RETRY_S
        self._failure = ""

    def get(self, subject: object, fetch: Callable[[], tuple[bytes, float]]) -> bytes:
        """`fetch` gives the endorsements for `subject`, and the Unix time at which they expire.

        Until then they outlast a failure of the service, which would otherwise keep a member out.
        """
        with self._lock:
            entry = self._entry_for(subject)
            if self._clock() >= max(self._retry_s, entry.renew_s if entry else -math.inf):
                self._renew(subject, fetch)
                entry = self._entry_for(subject)
            if entry is None:
                raise ConfigError(self._failure)
            return entry.endorsements

    def _entry_for(self, subject: object) -> _Entry | None:
        entry = self._entry
        fits = entry and entry.subject == subject and self._clock() < entry.expires_s
        return entry if fits else None

    def _renew(self, subject: object, fetch: Callable[[], tuple[bytes, float]]) -> None:
        try:
            with parsing("what it holds is malformed"):
                endorsements, expiry_s = fetch()
            # With less time left they would not reach the peers, and would be asked for at once.
            if (left_s := expiry_s - time.time()) < limits.ENDORSEMENT_RETRY_S:
                raise ConfigError("what it holds has expired")
        except FidesError as error:
            self._failure, self._retry_s = str(error), self._clock() + self._pause_s
            self._pause_s = min(2 * self._pause_s, limits.ENDORSEMENT_RETRY_MAX_S)
        else:
            now_s, self._pause_s = self._clock(), limits.ENDORSEMENT_RETRY_S
            self._entry = _Entry(
                subject, endorsements, now_s + limits.ENDORSEMENT_CACHE_S, now_s + left_s
            )
