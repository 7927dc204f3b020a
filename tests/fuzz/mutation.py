"""Ways to spoil bytes and encoded values, and a simulated cluster to take valid ones from."""

import os

import pytest
from msgspec import msgpack

from fides_bft import limits
from fides_bft.sim.scenario import Scenario
from fides_bft.sim.simulation import prepare

seeded = pytest.mark.parametrize("seed", range(int(os.environ.get("FIDES_FUZZ_SEEDS", "2"))))

_EDGES = [0, 1, 2, 127, 128, 255, 2**16, 2**32 - 1, 2**32, 2**62, 2**63, 2**64 - 1, -1]
_ODDITIES = [None, True, 1.5, "", "\x1b\n", b"", b"\xff" * 16, bytes(32), bytes(64), [], {}, [[]]]


def spoil_bytes(random, data):
    """One to three edits, as a disk or a link might make them."""
    data = bytearray(data)
    for _ in range(random.choice((1, 1, 2, 3))):
        # Lengths and headers lie at the ends.
        near = min(len(data), random.randrange(64))
        at = random.choice((random.randint(0, len(data)),) * 3 + (near, len(data) - near))
        size, source = random.choice((1, 2, 4, 8, 32, 512)), random.randint(0, len(data))
        match random.randrange(8):
            case 0 | 1 if at < len(data):
                data[at] ^= 1 << random.randrange(8)
            case 2:
                data[at : at + size] = random.choice((b"\0", b"\xff")) * size
            case 3:
                data[at : at + size] = random.randbytes(size)
            case 4:
                data[at : at + size] = data[source : source + size]
            case 5:
                data[at:at] = data[source : source + size]
            case 6:
                del data[at : at + size]
            case _:
                del data[at:]
    return bytes(data)


def spoil_encoded(random, data):
    """Change one field and keep the encoding sound, so as to get past the decoder."""
    return msgpack.encode(_spoil_value(random, msgpack.decode(data)))


def _spoil_value(random, value):
    if random.random() < 0.05:
        return random.choice(_ODDITIES + _EDGES)
    if isinstance(value, list) and value:
        at = random.randrange(len(value))
        changed = [_spoil_value(random, value[at])]
        middle = random.choice([changed] * 8 + [[], [value[at]] * 2])
        return value[:at] + middle + value[at + 1 :]
    if isinstance(value, int):
        return random.choice((random.choice(_EDGES), min(value + 1, 2**63), max(value - 1, 0)))
    if isinstance(value, bytes):
        return spoil_bytes(random, value)
    return value if isinstance(value, str) else random.choice(_ODDITIES + _EDGES)


def small_cluster(seed, **settings):
    """It soon has snapshots of several blocks, and a pruned log."""
    return prepare(
        Scenario(seed, rounds=20, horizon_rounds=8, checkpoint_bytes=16 * limits.KIB, **settings)
    )


def run_until(cluster, condition):
    assert cluster.world.run(120, until=condition)
