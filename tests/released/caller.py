"""`python -m tests.released.caller CLUSTER NAME`: a client, of whichever Fides is imported.

It prints where that Fides is, and then the shared counter's value after each round of calls. It
ends at SIGTERM, between two rounds, or at its first error.
"""

import signal
import sys
import time

import fides_bft
from fides_bft import kv

_TIMEOUT_S = 60
_PAUSE_S = 0.05  # It leaves the processors time to start processes.


def call(db, name, number):
    db.put(f"{name}/{number}", str(number))
    assert db.incr(f"own/{name}") == number, "an increment was lost, or applied twice"
    shared = db.incr("shared")
    value, later = db.get_many([f"{name}/{number}", "shared"])
    assert int(value) == number and int(later) >= shared, "a read missed a write"
    return shared


if __name__ == "__main__":
    signals, number = [], 0
    signal.signal(signal.SIGTERM, lambda *caught: signals.append(caught))
    print(fides_bft.__file__, flush=True)
    with kv.Client(sys.argv[1], timeout=_TIMEOUT_S) as db:
        while not signals:
            number += 1
            print(call(db, sys.argv[2], number), flush=True)
            time.sleep(_PAUSE_S)
