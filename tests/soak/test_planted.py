"""The fault test can fail: it finds bugs planted in real clusters."""

import json
import tempfile
from pathlib import Path

import pytest
import typer

from fides_bft.limits import CHECKPOINT_BYTES
from soak import checker, faults, history
from soak.registers import COUNTERS
from soak.trial import Trial
from tests.soak import planted


@pytest.fixture
def fail_with(tmp_path, monkeypatch):
    """Runs the test, with no faults, on a planted bug. Returns its report and saved history."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run(app, replicas=3):
        plan = {
            "app": f"{app.__module__}:{app.__name__}",
            "app_path": str(Path(__file__).parents[2]),
            "checkpoint_bytes": CHECKPOINT_BYTES,
        }
        trial = Trial(
            1, calls=300, kinds=(), replicas=replicas, plan=plan, connect=planted.AnyAppClient
        )
        with pytest.raises(typer.Exit) as ending:
            faults.run_and_report(trial, tmp_path / "report.json")
        assert ending.value.exit_code == 1
        report = json.loads((tmp_path / "report.json").read_text())
        assert not report["passed"]
        assert report["level_at_commit"]
        return report, history.load(Path(report["evidence"], "history.jsonl"))

    return run


def test_a_stale_read_is_caught(fail_with):
    report, calls = fail_with(planted.StaleReads)
    assert (report["history"], report["lost_keys"]) == ("violation", 0)
    assert checker.check(calls)
    assert not checker.check(call for call in calls if call.kind != "get")


def test_a_double_apply_is_caught(fail_with):
    report, calls = fail_with(planted.DoubleApply)
    assert (report["history"], report["lost_keys"]) == ("violation", 0)
    assert {finding.call.key for finding in checker.check(calls)} == set(COUNTERS)


def test_a_lost_write_is_caught(fail_with):
    report, _ = fail_with(planted.LostWrite, replicas=1)
    assert report["history"] == "linearizable"
    assert report["lost_keys"] == report["acknowledged_keys"] // 20 > 0
