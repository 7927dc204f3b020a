"""`fides demo`, `bench` and `sim`."""

import json
import re

import pytest

from tests.real.support import descendants, fides, is_alive, status, wait_for


def test_the_demo_survives_a_kill_and_shows_three_equal_digests(tmp_path):
    shown = fides("demo", env={"TMPDIR": tmp_path}).stdout
    assert "Killed replica-2" in shown
    digests = re.findall(r"replica-\d +commit \d+ +([0-9a-f]{64})", shown)
    assert (len(digests), len(set(digests))) == (3, 1)
    assert int(re.search(r"All ([\d,]+) records", shown)[1].replace(",", "")) > 130_000
    assert not any(tmp_path.iterdir())


def test_bench_reports_throughput_and_latency_as_json(tmp_path):
    options = "--seconds", 2, "--batch", 10, "--concurrency", 4, "--json"
    figures = json.loads(fides("bench", *options, env={"TMPDIR": tmp_path}).stdout)
    assert (figures["replicas"], figures["store"], figures["batch"]) == (3, "disk", 10)
    assert figures["throughput"] == figures["operations"] / 2 > 0
    assert 0 < figures["p50_ms"] <= figures["p99_ms"]
    assert not any(tmp_path.iterdir())


def test_bench_can_measure_ordering_alone():
    shown = fides("bench", "--seconds", 1, "--replicas", 1, "--app", "null", "--batch", 10).stdout
    assert re.search(r"throughput +[\d,]+ a second\nlatency +p50 [\d.]+ ms, p99 [\d.]+ ms", shown)


@pytest.mark.parametrize("arguments", [("demo",), ("bench", "--seconds", 600)])
def test_sigterm_in_mid_run_leaves_no_process_or_file(spawn, tmp_path, arguments):
    tool = spawn(*arguments, env={"TMPDIR": tmp_path})

    def has_committed():
        started = [log.parent for log in tmp_path.glob("*/replica-2.log")]
        return started and any(row["commit"] for row in status(started[0])["replicas"])

    wait_for(has_committed, "it to be under way")
    family = descendants(tool.pid)
    tool.process.terminate()
    assert (tool.wait(5), tool.stderr) == (130, "")
    assert not any(map(is_alive, family))
    assert not any(tmp_path.iterdir())


def test_one_seed_gives_one_simulation_in_any_process():
    def run(seed, hash_seed):
        options = "--replicas 5 --network jitter --crashed 1 --rounds 40 --fault loss --json"
        return fides("sim", *options.split(), "--seed", seed, env={"PYTHONHASHSEED": hash_seed})

    first = run(7, hash_seed=1).stdout
    assert first == run(7, hash_seed=2).stdout
    result = json.loads(first)
    assert result["agreed"] is True
    assert result["mean_commit_delays"] > 1
    assert result["digest"] != json.loads(run(8, hash_seed=1).stdout)["digest"]


def test_sim_reports_in_words():
    assert fides("sim", "--rounds", 20).stdout.startswith("The replicas agreed on ")
