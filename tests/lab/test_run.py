"""`fides lab run`: its folder, its report, and its real processes."""

import csv
import io
import os
import signal
import subprocess
import sys

import pytest
from msgspec.structs import asdict, replace

import fides_bft.lab.experiments
from fides_bft.errors import ConfigError
from fides_bft.lab.experiments import calibration, real, report, runner, tables
from fides_bft.lab.experiments.definitions import PRESETS, Experiment, experiments
from fides_bft.lab.experiments.folder import opened
from fides_bft.lab.model.costs import Line
from fides_bft.lab.points import ALL, Point, Result
from tests.lab.round_costs import COSTS

COMMAND = sys.executable, "-m", "fides_bft", "lab", "run"
EVERY = experiments(PRESETS["quick"], 2)


def fides(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text())))


def fill(folder, chosen):
    for point in dict.fromkeys(point for each in chosen for point in each.points):
        throughput = 100.0 if point.source == "measured" else 125.0
        series = (1.0, 2.0) if point.fault == "crash" else ()
        folder.keep(point, Result(throughput, 8.0, 8.0, 9.0, 5, 1.0, 7, series, (1.0,) * 4))


def test_a_stopped_run_leaves_no_child_and_goes_on_from_where_it_was(tmp_path):
    with opened(tmp_path, "quick") as folder:
        folder.keep_costs(COSTS)
    costs = (tmp_path / "costs.json").read_bytes()
    command = [*COMMAND, str(tmp_path), "--only", "delay", "--jobs", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as run:
        assert run.stderr.readline().startswith("[1/18")
        run.send_signal(signal.SIGTERM)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode != 0
    with pytest.raises(ProcessLookupError):
        os.killpg(run.pid, 0)

    [delay] = [each for each in EVERY if each.name == "delay"]
    with opened(tmp_path, "quick") as folder:
        left = [point for point in delay.points if not folder.result(point)]
        assert 0 < len(left) < 18
        fill(folder, [delay._replace(points=left[:-1])])
    again = fides(*command[len(COMMAND) :])
    assert (again.returncode, again.stdout) == (0, f"{tmp_path / 'report.html'}\n")
    assert again.stderr.startswith("17 of 18 points are done already.\n[18/18")
    assert (tmp_path / "costs.json").read_bytes() == costs
    assert sum(row["experiment"] == "delay" for row in rows_of(tmp_path / "results.csv")) == 18


def test_an_unknown_experiment_is_refused_before_anything_is_made(tmp_path):
    refused = fides(tmp_path / "run", "--only", "nothing")
    assert refused.returncode == 2
    assert "scale-lan" in refused.stderr
    assert not (tmp_path / "run").exists()


def test_a_folder_is_refused_if_it_is_anothers_or_in_use_or_damaged(tmp_path):
    def refusal(path, preset="quick"):
        with pytest.raises(ConfigError) as caught, opened(path, preset) as folder:
            folder.costs()
        return str(caught.value)

    path = tmp_path / "run"
    with opened(path, "quick") as folder:
        assert "is in use by another process" in refusal(path)
        fill(folder, EVERY[-1:])
    assert "preset quick, not full" in refusal(path, "full")
    assert "holds no run" in refusal(tmp_path)
    assert "not a folder" in refusal(path / "run.json")
    assert "costs.json is gone" in refusal(path)
    (path / "costs.json").write_text("{")
    assert "costs.json is damaged" in refusal(path)


def test_a_point_that_fails_is_not_kept_and_does_not_stop_the_rest(tmp_path):
    sound = Point("pipelined", ALL, 1, calls=1, turnovers=1)
    stalled = replace(sound, fault="leaders", faulty=2)
    chosen = [Experiment("two", "Two", "curve", "faulty", [stalled, sound])]
    with opened(tmp_path, "quick") as folder:
        [failure] = runner.run_points(folder, chosen, COSTS, 1, lambda _: None)
        assert "faulty=2: no call ended" in failure
        assert folder.result(sound) and not folder.result(stalled)


def test_the_report_stands_alone_and_labels_every_row_table_and_figure(tmp_path):
    pytest.importorskip("matplotlib")
    chosen = list({each.kind: each for each in reversed(EVERY)}.values())
    chosen[0] = chosen[0]._replace(title="<script>")
    with opened(tmp_path, "quick") as folder:
        fill(folder, chosen)
        assert report.write(folder, chosen, COSTS)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page and "href" not in page
    assert page.count("src=") == page.count('src="data:') == len(chosen)
    assert page.count("<table>") == page.count("<caption>Measured") + page.count("<caption>Simul")
    assert "median error is +25%" in page
    for each in chosen:
        svg = (tmp_path / "plots" / f"{each.name}.svg").read_text()
        assert any(
            f">{label}: " in svg for label in ("Measured", "Simulated", "Measured and simulated")
        )
    for name in ("results", "series", "enclave", "costs"):
        sources = {row["source"] for row in rows_of(tmp_path / f"{name}.csv")}
        assert sources and sources <= {"measured", "simulated"}


def test_without_matplotlib_there_are_tables_and_a_remedy(tmp_path, monkeypatch):
    monkeypatch.delattr(fides_bft.lab.experiments, "drawing", raising=False)
    monkeypatch.setitem(sys.modules, "fides_bft.lab.experiments.drawing", None)
    with opened(tmp_path, "quick") as folder:
        fill(folder, EVERY[-1:])
        assert not report.write(folder, EVERY[-1:], COSTS)
    page = (tmp_path / "report.html").read_text()
    assert "fides-bft[plot]" in page and "<table>" in page and "<img" not in page
    gains = [row["latency_vs_none_pct"] for row in rows_of(tmp_path / "results.csv")]
    assert gains == ["0.0"] * len(EVERY[-1].points)


def test_text_cannot_become_a_formula_but_numbers_keep_their_sign():
    row = {"a": "=1+1", "b": " @x", "c": "-x", "d": -2.5, "e": None, "f": "shoal++"}
    assert tables.to_csv([row]) == "a,b,c,d,e,f\n'=1+1,' @x,'-x,-2.5,,shoal++\n"


def test_each_measured_point_of_the_full_preset_has_its_model_beside_it():
    points = {point for each in experiments(PRESETS["full"], 2) for point in each.points}
    measured = [point for point in points if point.source == "measured"]
    assert measured and all(replace(point, source="simulated") in points for point in measured)
    assert len({point.key for point in points}) == len(points)


def test_calibration_times_every_step(tmp_path):
    costs = calibration.calibrate(tmp_path, [("waves", ALL)], samples=3, largest_f=2)
    lines = {name: line for name, line in asdict(costs).items() if isinstance(line, Line)}
    del lines["sync_wait"]  # A folder in memory has none.
    assert all(line(1000) > 0 for line in [*lines.values(), *costs.poll.values()])
    assert {call.trusted for call in costs.enclave_calls} == {ALL, "mc", "none"}


def test_real_processes_are_measured_through_the_delay_and_a_crash(tmp_path):
    point = Point("pipelined", ALL, 1, "measured", rtt_ms=20, batch=10, calls=1, seconds=2.0)
    result = real.measure(replace(point, fault="crash", faulty=1, crash_s=0.5), tmp_path)
    assert result.p50_ms >= 2 * point.rtt_ms  # No machine, however fast, beats the relays.
    assert sum(result.series) == result.calls_ended * point.batch > 0
    assert "no link to replica-2" in (tmp_path / "replica-0.log").read_text()
