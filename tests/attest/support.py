import time
from pathlib import Path

import pytest

from fides_bft.attest.verifying import verify
from fides_bft.errors import EvidenceRefused
from tests.attest.standins import PLATFORMS

REPO = Path(__file__).resolve().parents[2]
DATA = bytes(range(64))
DAY_S = 86400

every_platform = pytest.mark.parametrize("platform", PLATFORMS)


def refusal(evidence, policy, report_data=DATA, now_s=None):
    with pytest.raises(EvidenceRefused) as caught:
        verify(evidence, policy, report_data, time.time() if now_s is None else now_s)
    return str(caught.value)


def flipped(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1 :]
