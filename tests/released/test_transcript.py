"""Protocol version 1 computes what the release did, down to the wording of each refusal.

Logs hold such commits, and replicas of the release run beside ours. So a failure here is mended in
the code, by leaving the change to a later version, and never in `transcript.txt`.
"""

import pytest

from tests.released import golden, replay
from tests.released.recording.__main__ import record

SCENARIOS = replay.scenarios()
TRANSCRIPT = golden.read("transcript.txt")


def without_repeats(lines):
    return [line for line in lines if line[0] != "again"]


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_commit_has_the_releases_outcomes_and_digests(name):
    today = replay.transcript(name, SCENARIOS[name])
    assert list(today) == [commit for commit in TRANSCRIPT if commit.startswith(f"{name} ")]
    for commit, lines in today.items():
        # Whether to answer a repeat is each replica's own affair. The digest covers its outcome.
        assert without_repeats(lines) == without_repeats(TRANSCRIPT[commit]), commit
        assert set(lines) <= set(TRANSCRIPT[commit]), commit


def test_the_recorder_still_makes_the_releases_commits(tmp_path):
    def digests(transcript):
        return [dict(lines)["digest"] for lines in transcript.values()]

    record(tmp_path / "pinned")
    assert digests(golden.read(tmp_path / "pinned" / "transcript.txt")) == digests(TRANSCRIPT)
