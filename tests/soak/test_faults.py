import json
import subprocess
import sys
from itertools import islice
from pathlib import Path

import pytest

from soak import nemesis


@pytest.mark.long
@pytest.mark.parametrize("set_up", ["--ordering=waves", "--trusted=none"])
def test_a_cluster_stays_linearizable_through_every_kind_of_fault(set_up, tmp_path):
    path = tmp_path / "report.json"
    options = "--seconds", "10", "--seed", "1", set_up, "--json", path
    result = subprocess.run(
        [sys.executable, "-m", "soak.faults", *options],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    report = json.loads(path.read_text())
    assert (report["history"], report["lost_keys"]) == ("linearizable", 0)
    assert set(report["faults"]) == set(nemesis.KINDS)
    assert report["calls"]["ok"] >= 100
    assert report["acknowledged_keys"] > 0
    assert report["checkpoints"] > 0
    assert report["state_transfers"] > 0


def test_a_seed_decides_the_faults():
    def drawn(seed):
        return list(islice(nemesis.draw(seed, 5, nemesis.KINDS), 50))

    assert drawn(1) == drawn(1) != drawn(2)
